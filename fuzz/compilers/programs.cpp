#include "fuzz/compilers/programs.h"

#include <fmt/format.h>

#include "emu/host/subprocess.h"
#include "fuzz/generator/choices.h"

namespace unspool {
namespace {

constexpr std::string_view kPrelude = R"(typedef long long word;
typedef float v4 __attribute__((vector_size(16)));
typedef float v8 __attribute__((vector_size(32)));
typedef float v16 __attribute__((vector_size(64)));
word work(word);
word use(void *);
word many(word, double, word, word, word, word, double);
void rare(word) __attribute__((cold));
void die(word) __attribute__((noreturn));
int mark(void *) __attribute__((returns_twice));
extern word (*hook)(word);
)";

constexpr std::string_view kCxxPrelude = R"(struct Guard { word value; Guard(word); ~Guard(); };
struct Oops { word value; };
)";

class FunctionWriter {
 public:
  FunctionWriter(Choices& choices, bool is_cxx, std::string& text, std::vector<std::string>& callees)
      : choices_(choices), is_cxx_(is_cxx), text_(text), callees_(callees) {}

  void write() {
    const unsigned kind = choices_.below(12);
    const bool is_variadic = kind == 0;
    const std::string name = fmt::format("{}{}", kind == 1 ? kPrivateAbiMark : "f", callees_.size());
    const std::string_view attribute = kind == 1 ? "sysv_abi, noinline" : "noinline";
    if (kind == 2) {
      line("#ifdef __clang__");
      line("__attribute__(({}))", choices_.pick({"vectorcall", "preserve_most"}));
      line("#endif");
    }
    line("__attribute__(({})) word {}(word a, word b, word *p{}) {{", attribute, name,
         is_variadic ? ", ..." : "");
    line("word r = a;");
    if (is_variadic) {
      line("__builtin_va_list list; __builtin_va_start(list, p);");
      line("while (b--) r += work(__builtin_va_arg(list, word));");
    }
    block(1 + choices_.below(4));
    line("return {};", result());
    line("}}\n");
    callees_.push_back(name);
  }

 private:
  template <class... Args>
  void line(fmt::format_string<Args...> format, Args&&... args) {
    const std::string text = fmt::format(format, std::forward<Args>(args)...);
    depth_ -= text.starts_with('}') ? 1U : 0U;
    text_ += std::string(text.starts_with('#') ? 0 : 2 * depth_, ' ') + text + '\n';
    depth_ += text.ends_with('{') ? 1U : 0U;
  }

  std::string result() {
    return choices_.pick({"r", "r", "work(r)", "hook(r)", "((word (**)(word))p)[1](r)"});
  }

  std::string call() {
    if (!callees_.empty() && choices_.one_in(3)) {
      return fmt::format("r += {}(r, b, p);", choices_.pick(callees_));
    }
    return choices_.pick({"r += work(r);", "r += hook(b);", "r += many(r, 1.5, a, b, p[0], p[1], 2.5);"});
  }

  void block(unsigned count) {
    for (; count > 0; --count) {
      depth_ < 4 && choices_.one_in(3) ? compound_statement() : simple_statement();
    }
  }

  /// Values that are live across a call, or that only fill the registers.
  void pressure(std::string_view type) {
    const unsigned count = 1 + choices_.below(12);
    line("{{");
    for (unsigned value = 0; value < count; ++value) {
      line("{0} x{1} = ((volatile {0} *)p)[{1}];", type, value);
    }
    line("{}", choices_.one_in(3) ? "r += b;" : call());
    for (unsigned value = 0; value < count; ++value) {
      line("((volatile {0} *)p)[{1}] = x{1} * x{2};", type, value, (value + 1) % count);
    }
    line("}}");
  }

  void simple_statement() {
    switch (choices_.below(13)) {
      case 0:
      case 1:
        return pressure("word");
      case 2:
      case 3:
        return pressure(choices_.pick({"double", "v4", "v8", "v8", "v16"}));
      case 4: {
        const int size = choices_.pick({24, 120, 136, 4000, 5000, 70000, 600000, 1100000});
        return line("{{ char local[{}] __attribute__((aligned({}))); r += use(local); }}", size,
                    choices_.pick({8, 16, 32, 64, 256}));
      }
      case 5:
        return line("{}",
                    choices_.pick({"r += use(__builtin_alloca(b));", "{ char vla[b]; r += use(vla); }"}));
      case 6:
        return line("if (__builtin_expect(r == {}, 0)) {{ rare(r); {} }}", ++constant_,
                    choices_.pick({"r += work(b);", "b = 1;", "return 0;"}));
      case 7:
        return line("if (r == {}) {};", ++constant_,
                    choices_.pick({"die(r)", "__builtin_trap()", "__builtin_unreachable()"}));
      case 8: {
        const std::string value = result();
        return line("if (b == {}) return {};", ++constant_, value);
      }
      case 9:
        return line("{{ void *buffer[32]; if ({}(buffer)) r += work(b); use(buffer); }}",
                    choices_.pick({"mark", "mark", "__builtin_setjmp"}));
      case 10:
        return line(
            "{}",
            choices_.pick(
                {R"(__asm__ volatile("xorl %%esi, %%esi; xorl %%r13d, %%r13d" ::: "rsi", "r13");)",
                 R"(__asm__ volatile("pxor %%xmm7, %%xmm7; pxor %%xmm15, %%xmm15" ::: "xmm7", "xmm15");)",
                 R"(__asm__ volatile("" ::: "rdi", "r12", "r14", "r15", "xmm6", "memory");)"}));
      default:
        return line("{}", call());
    }
  }

  void nested(std::string_view opening) {
    line("{}", opening);
    block(1 + choices_.below(2));
  }

  void compound_statement() {
    const unsigned kind = choices_.below(6);
    if (kind < 2) {
      nested(kind == 0 ? "if (p[2] > r) {" : "for (word i = 0; i < p[3]; ++i) {");
    } else if (kind == 2) {
      switch_statement();
    } else if (is_cxx_) {
      return cxx_statement();
    } else {
      return seh_statement();
    }
    line("}}");
  }

  void switch_statement() {
    line("switch (p[4]) {{");
    for (unsigned label = 0, count = 4 + choices_.below(4); label < count; ++label) {
      const std::string work = call();
      line("case {0}: r ^= {0}; {1} {2}", label, work, choices_.pick({"break;", "break;", "", "return r;"}));
    }
    line("default: {};", choices_.pick({"break", "break", "die(b)", "__builtin_unreachable()"}));
  }

  void cxx_statement() {
    if (choices_.one_in(2)) {
      nested("{ Guard guard(r); {");
      return line("}}}}");
    }
    nested("try {");
    line("{}", choices_.pick({"r += work(r);", "if (work(r)) throw Oops{r};"}));
    nested(choices_.pick({"} catch (Oops &oops) {", "} catch (...) {"}));
    line("{}", choices_.pick({"r += 1;", "if (b) throw;"}));
    line("}}");
  }

  /// Only clang for the msvc target has __try.
  void seh_statement() {
    line("#ifdef _MSC_VER");
    line("__try");
    line("#endif");
    nested("{");
    line("}}");
    line("#ifdef _MSC_VER");
    line("{}", choices_.pick({"__except (work(r)) { r += work(b); }", "__except (1) { r = 0; }",
                              "__finally { r += work(b); }"}));
    line("#endif");
  }

  Choices& choices_;
  bool is_cxx_;
  std::string& text_;
  std::vector<std::string>& callees_;
  size_t depth_ = 0;
  unsigned constant_ = 100;
};

void replace_all(std::string& text, std::string_view from, std::string_view to) {
  for (size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
}

}  // namespace

SourceProgram frame_program(uint64_t seed, uint64_t index) {
  constexpr int kFunctions = 8;
  const std::vector<uint8_t> randomness = seeded_bytes(seed, index, 4096);
  Choices choices(randomness);
  SourceProgram program{.is_cxx = choices.one_in(2)};
  program.text = fmt::format("{}{}\n", kPrelude, program.is_cxx ? kCxxPrelude : "");
  std::vector<std::string> functions;
  for (int count = 0; count < kFunctions; ++count) {
    FunctionWriter(choices, program.is_cxx, program.text, functions).write();
  }
  return program;
}

Result<SourceProgram> csmith_program(uint64_t seed, uint64_t index, const std::filesystem::path& scratch) {
  // Only the tables are tested, and nothing is run, so the program needs neither checksums nor safe
  // arithmetic.
  const auto own_seed = field<uint32_t>(seeded_bytes(seed, index, 4), 0);
  Result<std::string> text =
      run_program({"csmith", "--seed", std::to_string(own_seed), "--nomain", "--no-checksum",
                   "--no-safe-math", "--concise", "--max-funcs", "6", "--max-block-depth", "3"},
                  {.directory = scratch, .output_limit = size_t{16} << 20U});
  if (!text) {
    return fail("csmith " + text.error().message);
  }
  std::string types;
  for (const int bits : {8, 16, 32, 64}) {
    types += fmt::format("typedef __INT{0}_TYPE__ int{0}_t;\ntypedef __UINT{0}_TYPE__ uint{0}_t;\n", bits);
  }
  replace_all(*text, "#include \"csmith.h\"", types);
  // Or the compiler would drop them all.
  replace_all(*text, "\nstatic ", "\n");
  return SourceProgram{std::move(*text)};
}

}  // namespace unspool
