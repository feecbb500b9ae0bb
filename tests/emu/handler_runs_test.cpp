// Each kind of wrong handler data is found, and does change where an exception goes when the code runs.
#include <fmt/format.h>

#include "emu/check/selection.h"
#include "emu/run/run.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// What a run ends with, besides the numbers of windows/handler_data.s.
constexpr int kCrashes = -1;
constexpr int kAnotherCatch = -2;

struct Subject {
  std::string_view name;
  std::optional<Rule> rule;
  int result;
  /// What the function with right data gives.
  int right_result = 1;

  /// `run` does not provide Microsoft's C++ runtime.
  bool needs_wine() const { return name.starts_with("fh"); }
  std::string entry() const { return fmt::format("try_{}", name); }
  bool accepts(uint64_t value) const {
    return result == kAnotherCatch ? value != 1 : std::cmp_equal(value, result);
  }
};

constexpr auto kSubjects = std::to_array<Subject>({
    {"scope_right", {}, 1},
    {"scope_right_for_load", {}, 2, 2},
    {"scope_ends_at_call", Rule::kHandlerRangeEndsAtCall, 2},
    {"scope_splits_load", Rule::kHandlerRangeSplitsInstruction, 1, 2},
    {"scope_outside", Rule::kHandlerRangeOutside, 2},
    {"scope_outer_first", Rule::kHandlerRangeOrder, 3},
    {"scope_disabled", Rule::kHandlerRowDisabled, 2},
    {"scope_pad_in_instruction", Rule::kHandlerBadTarget, 2},
    {"handler_in_data", Rule::kHandlerNotExecutable, kCrashes},
    {"prolog_right", {}, 1},
    {"prolog_covers_call", Rule::kHandlerSkipped, 2},
    {"chained_right", {}, 1},
    {"chained_moves_frame", Rule::kEstablisherFrameVaries, 2},
    {"gs_right", {}, 1},
    {"gs_cookie_elsewhere", Rule::kHandlerBadFrameOffset, 2},
    {"lsda_right", {}, 1},
    {"lsda_splits_call", Rule::kHandlerRangeSplitsInstruction, kCrashes},
    {"lsda_unsorted", Rule::kHandlerRangeOrder, kCrashes},
    {"lsda_unreadable", Rule::kHandlerDataMalformed, kCrashes},
    {"lsda_disabled", Rule::kHandlerRowDisabled, kAnotherCatch},
    {"lsda_no_such_action", Rule::kHandlerBadState, kAnotherCatch},
    {"fh3_right", {}, 1},
    {"fh3_no_such_state", Rule::kHandlerBadState, 2},
    {"fh3_state_on_return_address", Rule::kHandlerBadFrameOffset, 2},
    {"fh4_right", {}, 1},
    {"fh4_no_such_state", Rule::kHandlerBadState, kCrashes},
    {"fh4_continues_in_instruction", Rule::kHandlerBadTarget, 2},
    {"fh4_disabled", Rule::kHandlerRowDisabled, 2},
});

const std::string kHandlerDataDll = TESTS_DIR "/handler_data.dll";

TEST(WrongHandlerData, IsFoundExactlyWhereTheResultChanges) {
  const ModuleReport report = check(load_case(kHandlerDataDll).module);
  for (const Subject& subject : kSubjects) {
    const FunctionReport& function = function_named(report, subject.name);
    EXPECT_EQ(subject.rule.has_value(), subject.result != subject.right_result) << subject.name;
    EXPECT_TRUE(subject.rule ? function.find(*subject.rule) != nullptr : function.findings.empty())
        << subject.name << ": " << describe({{function}});
  }
}

TEST(WrongHandlerData, ChangesTheResultOfARun) {
  const Module module = load_case(kHandlerDataDll).module;
  Workbench bench;
  for (const Subject& subject : kSubjects) {
    if (subject.needs_wine()) {
      continue;
    }
    const RunReport run =
        run_function(module, {.entry = resolve_selector(module, subject.entry()).at(0)}, bench).value();
    EXPECT_TRUE(run.ending == RunReport::kReturned ? subject.accepts(run.rax) : subject.result == kCrashes)
        << subject.name << ": " << run.rax << " " << run.reason;
    EXPECT_THAT(run.reason, Not(HasSubstr("is not provided")));
  }
}

TEST(RealWine, ConfirmsWhatWrongHandlerDataDoes) {
  const Sandbox sandbox;
  Command arguments = {kHandlerDataDll};
  for (const Subject& subject : kSubjects) {
    if (subject.result != kCrashes) {
      arguments.push_back(subject.entry());
    }
  }
  std::istringstream lines(sandbox.wine("call_entries.exe", arguments));
  for (const Subject& subject : kSubjects) {
    if (subject.result == kCrashes) {
      // The first entry shows that the program has started.
      EXPECT_THAT(
          [&] { sandbox.wine("call_entries.exe", {kHandlerDataDll, "try_scope_right", subject.entry()}); },
          testing::ThrowsMessage<std::runtime_error>(HasSubstr("try_scope_right 1")))
          << subject.name;
      continue;
    }
    std::string entry;
    uint64_t value = 0;
    lines >> entry >> std::hex >> value;
    EXPECT_EQ(entry, subject.entry());
    EXPECT_TRUE(subject.accepts(value)) << subject.name << ": " << value;
  }
}

/// clang 19 ends a range one byte late. The load that follows `inner`'s __try block is then taken to be in
/// it.
TEST(WrongHandlerData, IsFoundInWhatClangMakes) {
  const Sandbox sandbox;
  sandbox.write("a.c", R"(int* volatile q;
    __declspec(noinline) __attribute__((weak)) void calm(void) { if (q) *q = 1; }
    __declspec(noinline) int inner(volatile int* p) { __try { calm(); } __except (1) { return 1; } return *p; }
    int outer(volatile int* p) { __try { return inner(p); } __except (1) { return 2; } }
    int f(void) { return outer(0); })");
  sandbox.must(CLANG_PROGRAM
               " --target=x86_64-w64-windows-gnu -fms-extensions -O2 -c a.c -o a.obj;"
               "x86_64-w64-mingw32-gcc -shared -Wl,--export-all-symbols a.obj -o a.dll");
  const Module module = load_case(sandbox.path("a.dll")).module;
  Workbench bench;
  const uint64_t result =
      run_function(module, {.entry = resolve_selector(module, "f").at(0)}, bench).value().rax;
  EXPECT_EQ(sandbox.wine("call_entries.exe", {sandbox.path("a.dll"), "f"}), fmt::format("f {}\n", result));
  // Later versions of clang put a nop there, and give 2 as the source says.
  const ModuleReport report = check(module);
  EXPECT_EQ(function_named(report, "inner").find(Rule::kHandlerRangeSplitsInstruction) != nullptr,
            result != 2);
  EXPECT_THAT(function_named(report, "outer").findings, IsEmpty());
}

}  // namespace
}  // namespace unspool::test
