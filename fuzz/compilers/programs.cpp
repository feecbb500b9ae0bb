#include "fuzz/compilers/programs.h"

#include <fmt/format.h>

#include "emu/host/subprocess.h"
#include "fuzz/compilers/source_text.h"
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

constexpr std::string_view kExoticPrelude = R"(struct Big { word words[40]; };
struct Big pass(struct Big, word);
void release(word *);
)";

/// One to a line.
constexpr std::string_view kExoticStatements =
    R"({ void *buffer[32]; if (__builtin_setjmp(buffer)) r += work(b); use(buffer); }
{ void *buffer[32]; if (__builtin_setjmp(buffer)) return work(r); use(buffer); }
r += use(__builtin_frame_address(0));
r += use(__builtin_return_address(0));
r += use(__builtin_alloca_with_align(b, 512));
{ long double x = *(volatile long double *)p; r += work(r); *(volatile long double *)p = x * r; }
{ __int128 x = *(volatile __int128 *)p; r += work(r); *(volatile __int128 *)p = x / r; }
{ struct Big big = *(struct Big *)p; r += pass(big, r).words[b]; }
{ word held __attribute__((cleanup(release))) = r; r += work(b); }
{ __label__ odd, even; void *to = b & 1 ? &&odd : &&even; goto *to; odd: r += work(r); even:; }
{ __label__ out; __asm__ goto("jc %l0" :::: out); r += work(r); out:; }
r += __atomic_exchange_n(p, r, __ATOMIC_SEQ_CST); __atomic_thread_fence(__ATOMIC_SEQ_CST);
{ static __thread word count; r += work(++count); }
r += many(r, r, a, b, many(b, a, r, a, b, r, b), p[1], a);
r += *(volatile word *)p / b;
)";

/// A stored seed keeps its program, so only an exotic one may be given further choices.
class FunctionWriter : SourceWriter {
 public:
  FunctionWriter(Choices& choices, SourceProgram& program, bool is_exotic, std::vector<std::string>& callees)
      : SourceWriter(program.text),
        choices_(choices),
        is_cxx_(program.is_cxx),
        is_exotic_(is_exotic),
        callees_(callees) {}

  void write() {
    const unsigned kind = choices_.below(12);
    const bool is_variadic = kind == 0;
    const bool is_sysv = is_exotic_ ? write_exotic_attributes(is_variadic) : kind == 1;
    const std::string name = fmt::format("{}{}", is_sysv ? kPrivateAbiMark : "f", callees_.size());
    const std::string_view attribute = is_sysv ? "sysv_abi, noinline" : "noinline";
    if (kind == 2 && !is_exotic_) {
      line("#ifdef __clang__");
      line("__attribute__(({}))", choices_.pick({"vectorcall", "preserve_most"}));
      line("#endif");
    }
    line("__attribute__(({})) word {}(word a, word b, word *p{}) {{", attribute, name,
         is_variadic ? ", ..." : "");
    line("word r = a;");
    if (is_variadic) {
      line("__builtin_va_list list; __builtin_va_start(list, p);");
      line("for (word n = b; n; --n) r += work(__builtin_va_arg(list, word));");
    }
    block(1 + choices_.below(4));
    line("return {};", result());
    line("}}\n");
    callees_.push_back(name);
  }

 private:
  /// Gives whether the function need not keep Windows's registers.
  bool write_exotic_attributes(bool is_variadic) {
    const std::string_view for_clang = choices_.pick(
        {"", "", "", "preserve_most", "preserve_all", "vectorcall", "no_stack_protector", "minsize"});
    const std::string_view for_both =
        choices_.pick({"", "", "", "force_align_arg_pointer", "cold", "nothrow", "target(\"avx2\")"});
    const bool is_sysv = !is_variadic && choices_.one_in(4);
    // The msvc target has no mangled name for preserve_all.
    if (!for_clang.empty() && !is_sysv && !is_variadic && (!is_cxx_ || for_clang != "preserve_all")) {
      line("#ifdef __clang__");
      line("__attribute__(({}))", for_clang);
      line("#endif");
    }
    if (!for_both.empty()) {
      line("__attribute__(({}))", for_both);
    }
    return is_sysv;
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
      depth() < 4 && choices_.one_in(3) ? compound_statement() : simple_statement();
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
    if (is_exotic_ && choices_.one_in(3)) {
      return line("{}", choices_.pick(split_lines(kExoticStatements)));
    }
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
  bool is_exotic_;
  std::vector<std::string>& callees_;
  unsigned constant_ = 100;
};

SourceProgram write_program(Bytes randomness, bool is_exotic) {
  Choices choices(randomness);
  SourceProgram program{.is_cxx = choices.one_in(2)};
  program.text =
      fmt::format("{}{}{}\n", kPrelude, program.is_cxx ? kCxxPrelude : "", is_exotic ? kExoticPrelude : "");
  std::vector<std::string> functions;
  // One function that a compiler fails on costs the whole program, and exotic ones fail more often.
  for (int count = is_exotic ? 4 : 8; count > 0; --count) {
    FunctionWriter(choices, program, is_exotic, functions).write();
  }
  return program;
}

}  // namespace

SourceProgram frame_program(uint64_t seed, uint64_t index) {
  return write_program(seeded_bytes(seed, index, 4096), false);
}

SourceProgram exotic_program(uint64_t seed, uint64_t index) {
  return write_program(seeded_bytes(scramble(seed + 4), index, 4096), true);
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
