// A tree as C or C++. The text has only the helpers that the tree uses, since people will read it.
#include <array>
#include <ranges>
#include <set>
#include <utility>

#include "fuzz/compilers/source_text.h"
#include "fuzz/compilers/traced/tree.h"

namespace unspool::traced {
namespace {

constexpr std::string_view kShow = R"(typedef unsigned long long word;
EXTERN int printf(const char *, ...);
EXTERN int fflush(void *);
EXTERN void exit(int);
int lines;
__attribute__((noinline)) void show(int place, word value) {
  printf("%d %u\n", place, (unsigned)value);
  fflush(0);
  if (++lines > 400) exit(1);
}
)";

/// Each is added if the functions mention its name.
constexpr auto kHelpers = std::to_array<std::pair<std::string_view, std::string_view>>({
    {"jmp_buf", R"(#ifdef _MSC_VER
typedef struct { __attribute__((aligned(16))) char bytes[256]; } jmp_buf[1];
EXTERN int _setjmp(jmp_buf);
EXTERN __attribute__((noreturn)) void longjmp(jmp_buf, int);
#define setjmp _setjmp
#else
#include <setjmp.h>
#endif
)"},
    {"words[", "volatile word words[] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 10};\n"},
    {"reals[", "volatile double reals[] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 10};\n"},
    {"sum(", R"(__attribute__((noinline)) word sum(word a, word b, word c, word d, word e, word f) {
  return a + b + c + d + e + f;
}
)"},
    {"Base", "struct Base { word value; Base(word v) : value(v) {} };\n"},
    {"Derived",
     "struct Padding { word pad = 0; };\n"
     "struct Derived : Padding, Base { Derived(word v) : Base(v) {} };\n"},
    {"Noisy", "struct Noisy { word value; Noisy(word v) : value(v) {} ~Noisy() { show(999, value); } };\n"},
    {"Guard<", "template <class F> struct Guard { F action; ~Guard() { action(); } };\n"},
    {"RaiseException", "void RaiseException(unsigned, unsigned, unsigned, const void *);\n"},
    {"VirtualAlloc", "void *VirtualAlloc(void *, word, unsigned, unsigned);\n"},
});

constexpr std::string_view kCheckingMain = R"(int main(void) {
  word changed;
  __asm__ volatile(
      ".irp r, rbx, rsi, rdi, r12, r13, r14, r15\n movq $77, %%\\r\n .endr\n"
      ".irp k, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n movq %%rbx, %%xmm\\k\n .endr\n"
      "call run\n xorl %%eax, %%eax\n"
      ".irp r, rbx, rsi, rdi, r12, r13, r14, r15\n xorq $77, %%\\r\n orq %%\\r, %%rax\n .endr\n"
      ".irp k, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n movq %%xmm\\k, %%rcx\n xorq $77, %%rcx\n orq %%rcx, %%rax\n .endr\n"
      : "=a"(changed)
      :
      : "rbx", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0", "xmm1",
        "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13",
        "xmm14", "xmm15", "memory", "cc");
  show(0, changed != 0); // 1 if `run` has changed a nonvolatile register
  return 0;
}
)";

constexpr std::array<std::string_view, 4> kTypeNames = {"word", "Base", "Derived", "Noisy"};

class TreeWriter : SourceWriter {
 public:
  TreeWriter(const Program& program, std::string& text)
      : SourceWriter(text),
        program_(program),
        has_page_(uses(program, Kind::kFault)),
        has_jumps_(uses(program, Kind::kLongjmp)) {}

  void write() {
    std::set<uint32_t> called = {0};
    for (uint32_t index = 0; index < program_.functions.size(); ++index) {
      for_each_statement(program_.functions[index].body, [&](const Statement& statement) {
        if (statement.kind == Kind::kCall && called.contains(index)) {
          called.insert(statement.variant);
        }
      });
    }
    for (const uint32_t index : std::views::reverse(called)) {
      const Function& function = program_.functions[index];
      line("\n{} word f{}(word v{}{}) {{", function.may_be_inlined ? "static" : "__attribute__((noinline))",
           index, has_page_ ? ", volatile word *page" : "", has_jumps_ ? ", jmp_buf target" : "");
      line("show({}, v);", 1000 + index);
      write_block(function.body);
      line("return v;");
      line("}}");
    }
    line("\n{} {{", program_.checks_registers ? "EXTERN void run(void)" : "int main(void)");
    if (has_page_) {
      line("volatile word *page = VirtualAlloc(0, 4096, 0x3000, 1); // PAGE_NOACCESS");
    }
    line("show(0, f0(1{}{}));", has_page_ ? ", page" : "", has_jumps_ ? ", 0" : "");
    line("}}");
  }

 private:
  void write_block(const Block& block) {
    for (const Statement& statement : block) {
      statement.body.empty() && statement.kind < Kind::kIf ? write_simple(statement) : write_other(statement);
    }
  }

  void write_simple(const Statement& statement) {
    constexpr std::array<std::string_view, 4> kClobbers = {
        R"("xorl %%esi, %%esi; xorl %%r13d, %%r13d" ::: "rsi", "r13")",
        R"("xorl %%edi, %%edi; xorl %%r12d, %%r12d; xorl %%r15d, %%r15d" ::: "rdi", "r12", "r15")",
        R"("pxor %%xmm6, %%xmm6" ::: "xmm6")",
        R"("pxor %%xmm7, %%xmm7; pxor %%xmm15, %%xmm15; xorl %%r14d, %%r14d" ::: "xmm7", "xmm15", "r14")"};
    switch (statement.kind) {
      case Kind::kCall:
        return line("v = f{}(v{}{});", statement.variant, has_page_ ? ", page" : "",
                    has_jumps_ ? ", " + target_ : "");
      case Kind::kManyArguments:
        return line("v = sum(v, v + 1, v + 2, v + 3, v + 4, v + 5);");
      case Kind::kClobber:
        return line("__asm__ volatile({});", kClobbers.at(statement.variant));
      case Kind::kReturn:
        return line("return v + {};", statement.number);
      case Kind::kBreak:
        return line("break;");
      default:
        return line("show({0}, v = v * 3 + {0});", statement.number);
    }
  }

  void write_other(const Statement& statement) {
    const uint32_t number = statement.number;
    switch (statement.kind) {
      case Kind::kIf:
        line("if (v >> {} & 1) {{", statement.variant);
        write_block(statement.body);
        line("}} else {{");
        write_block(statement.handler);
        return line("}}");
      case Kind::kLoop:
        line("for (word i{0} = words[{1}]; i{0}; --i{0}) {{", number, statement.variant);
        write_block(statement.body);
        return line("}}");
      case Kind::kIntegers:
      case Kind::kReals:
        return write_live_values(statement);
      case Kind::kArray:
      case Kind::kAlloca:
        return write_array(statement);
      case Kind::kThrow:
        return line("throw {}(v + {});", kTypeNames.at(statement.variant), number);
      case Kind::kRethrow:
        return line("throw;");
      case Kind::kDestructor:
        return write_destructor(statement);
      case Kind::kLeave:
        return line("__leave;");
      case Kind::kRaise:
        return line("RaiseException(0xe0000001, 0, 0, 0);");
      case Kind::kFault:
        return line("{}", statement.variant == 0 ? "v += *page;" : "*page = v;");
      case Kind::kLongjmp:
        return line("longjmp({}, 1);", target_);
      case Kind::kSetjmp:
        return write_setjmp(statement);
      default:
        return write_try(statement);
    }
  }

  void write_live_values(const Statement& statement) {
    const bool is_real = statement.kind == Kind::kReals;
    line("{{");
    for (uint32_t index = 0; index <= statement.variant; ++index) {
      line("const {} x{}_{} = {}[{}];", is_real ? "double" : "word", statement.number, index,
           is_real ? "reals" : "words", index);
    }
    write_block(statement.body);
    for (uint32_t index = 0; index <= statement.variant; ++index) {
      is_real ? line("v += (int)((int)(v & 255) * x{}_{});", statement.number, index)
              : line("v = v * 3 ^ x{}_{};", statement.number, index);
    }
    line("}}");
  }

  void write_array(const Statement& statement) {
    constexpr std::array<std::pair<int, int>, 4> kSizesAndAlignments = {
        {{2, 8}, {20, 64}, {700, 16}, {1500, 256}}};
    const auto [size, alignment] = kSizesAndAlignments.at(statement.variant);
    line("{{");
    if (statement.kind == Kind::kAlloca) {
      line("volatile word *a{} = (volatile word *)__builtin_alloca(16 + (v & 64));", statement.number);
    } else {
      line("volatile word a{}[{}] __attribute__((aligned({})));", statement.number, size, alignment);
    }
    line("a{0}[0] = v, a{0}[{1}] = {0};", statement.number, size - 1);
    write_block(statement.body);
    line("v += a{0}[0] + a{0}[{1}];", statement.number, size - 1);
    line("}}");
  }

  void write_destructor(const Statement& statement) {
    line("{{");
    line("auto action{} = [&] {{", statement.number);
    line("show({}, v);", statement.number);
    write_block(statement.handler);
    line("}};");
    line("Guard<decltype(action{0})> guard{0}{{action{0}}};", statement.number);
    write_block(statement.body);
    line("}}");
  }

  void write_setjmp(const Statement& statement) {
    line("jmp_buf target{};", statement.number);
    line("if (setjmp(target{}) == 0) {{", statement.number);
    const std::string outer = std::exchange(target_, fmt::format("target{}", statement.number));
    write_block(statement.body);
    target_ = outer;
    line("}} else {{");
    line("show({0}, v = {0});", statement.number);
    write_block(statement.handler);
    line("}}");
  }

  void write_try(const Statement& statement) {
    constexpr std::array<std::string_view, kFilterCount> kDecisions = {
        "", "1", "0", "_exception_code() == 0xc0000005", "_exception_code() == 0xc0000005 ? 0 : -1"};
    const uint32_t variant = statement.variant;
    std::string value = "v";
    line("{}try {{", statement.kind == Kind::kTry ? "" : "__");
    write_block(statement.body);
    if (statement.kind == Kind::kFinally) {
      line("}} __finally {{");
      value = variant == 1 ? "v + (_abnormal_termination() != 0)" : value;
    } else if (statement.kind == Kind::kExcept) {
      variant == kConstant
          ? line("}} __except (1) {{")
          : line("}} __except (show({}, v), {}) {{", 2000 + statement.number, kDecisions.at(variant));
    } else if (variant == kAnything) {
      line("}} catch (...) {{");
    } else {
      line("}} catch ({} {}caught) {{", kTypeNames.at(variant), variant == kWord ? "" : "&");
      value = variant == kWord ? "v += caught" : "v += caught.value";
    }
    line("show({}, {});", statement.number, value);
    write_block(statement.handler);
    line("}}");
  }

  const Program& program_;
  bool has_page_;
  bool has_jumps_;
  std::string target_ = "target";
};

}  // namespace

std::string write_source(const Program& program) {
  std::string functions;
  TreeWriter(program, functions).write();
  std::string helpers;
  // Backwards, since one may mention an earlier one.
  for (const auto& [name, helper] : std::views::reverse(kHelpers)) {
    if ((helpers + functions).find(name) != std::string::npos) {
      helpers.insert(0, helper);
    }
  }
  std::string text = fmt::format("{}{}{}", kShow, helpers, functions);
  text += program.checks_registers ? fmt::format("\n{}", kCheckingMain) : "";
  replace_all(text, "EXTERN ", program.is_cxx ? "extern \"C\" " : "");
  return text;
}

}  // namespace unspool::traced
