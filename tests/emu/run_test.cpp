#include "emu/run/run.h"

#include <fmt/format.h>

#include "emu/check/selection.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

struct Program {
  const char* entry;
  /// Its events in their order, one hexadecimal digit each. See windows/.
  uint64_t events;
  /// Where Wine 8.0 departs from the specification.
  uint64_t events_under_wine = events;
};

void PrintTo(const Program& program, std::ostream* out) {
  *out << program.entry;
}

constexpr auto kPrograms = std::to_array<Program>({
    {"catches_raise", 0x123},
    {"catches_access_violation", 0x123},
    {"catches_division", 0x123},
    {"catches_breakpoint", 0x123},
    {"catches_illegal_instruction", 0x123},
    {"finally_without_exception", 0x12},
    {"finally_runs_after_filter", 0x12453},
    {"search_continues", 0x162453},
    // Wine does not pass the code in RAX.
    {"except_block_gets_the_code", 0x1, 0xf},
    // Wine also runs a __finally block that the __except block lies inside.
    {"outer_finally_is_left_alone", 0x1234, 0x1f234},
    {"resumes_after_raise", 0x1e2},
    {"resumes_with_changed_context", 0x12},
    {"passes_parameters", 0x78912},
    {"nested_and_caught_in_filter", 0x123},
    {"nested_escapes_filter", 0x14523},
    {"collided_unwind", 0x14253},
    {"raises_again", 0x1423},
    {"unwinds_recursion", 0x12456783},
    {"noncontinuable", 0x14423},
    {"handler_sees_every_field", 0x123},
    {"sample_restores_registers", 0x1567},
    {"no_handler_in_prolog_or_epilog", 0x12a3},
    {"walks_its_own_stack", 0x129},
    {"restores_a_context", 0x123},
    {"jit_with_table", 0x1235},
    {"jit_with_callback", 0x1c2c35},
    {"throws_through_destructors", 0x12347},
    {"throws_again", 0x1234567},
});

const std::string kProgramsDll = TESTS_DIR "/programs.dll";

RunReport run_entry(const Module& module, const std::string& entry, RunOptions options = {}) {
  Workbench bench;
  options.entry = resolve_selector(module, entry).at(0);
  return run_function(module, options, bench).value();
}

RunReport run_assembly(const std::string& body, const RunOptions& options = {}) {
  return run_entry(load_case(Sandbox().assemble("a.obj", ".globl f\nf:\n" + body)).module, "f", options);
}

class Dispatch : public testing::TestWithParam<Program> {};

TEST_P(Dispatch, GivesTheEventsInOrder) {
  const RunReport report = run_entry(load_case(kProgramsDll).module, GetParam().entry);
  EXPECT_EQ(report.reason, "");
  EXPECT_THAT(report.mismatches, IsEmpty());
  EXPECT_EQ(fmt::format("{:x}", report.rax), fmt::format("{:x}", GetParam().events));
}

INSTANTIATE_TEST_SUITE_P(Programs, Dispatch, testing::ValuesIn(kPrograms));

TEST(RealWine, GivesTheSameEvents) {
  Command arguments = {kProgramsDll};
  std::string expected;
  for (const Program& program : kPrograms) {
    arguments.emplace_back(program.entry);
    expected += fmt::format("{} {:x}\n", program.entry, program.events_under_wine);
  }
  EXPECT_EQ(Sandbox().wine("call_entries.exe", arguments), expected);
}

TEST(Run, NamesWhatItCannotDo) {
  EXPECT_EQ(run_assembly("jmp CreateFileW").reason, "the import CreateFileW is not provided");
  EXPECT_THAT(run_assembly("vpaddd ymm0, ymm1, ymm2").reason,
              HasSubstr("`vpaddd ymm0, ymm1, ymm2` at f cannot be executed"));
  EXPECT_THAT(run_assembly("syscall").reason, HasSubstr("`syscall`"));
  EXPECT_EQ(run_assembly("jmp f", {.budget = 1000}).reason, "the budget of 1000 instructions is used up");
}

TEST(Run, PassesArgumentsInRegistersAndOnTheStack) {
  EXPECT_EQ(
      run_assembly("lea rax, [rcx+r9]\nadd rax, [rsp+0x28]\nret", {.arguments = {1, 0, 0, 20, 300}}).rax,
      321);
}

TEST(Run, AnUnhandledExceptionEndsWithItsCodeAndAStackTrace) {
  const RunReport report = run_assembly("call g\nret\n.globl g\ng: mov dword ptr [8], 1");
  EXPECT_EQ(report.ending, RunReport::kFailed);
  EXPECT_EQ(report.reason, "unhandled exception 0xc0000005 (access violation writing 0x8) at g");
  EXPECT_THAT(report.stack_trace, ElementsAre("g", "f+0x5"));
}

TEST(Run, SeesACalleeOverwriteASlotOfItsCaller) {
  const RunReport report = run_assembly(R"(.seh_proc f
    push rbx
    .seh_pushreg rbx
    .seh_endprologue
    call g
    nop
    pop rbx
    ret
    .seh_endproc
    .globl g
    g: mov qword ptr [rsp+8], 0
    ret)");
  EXPECT_THAT(report.mismatches,
              testing::Contains(testing::ContainsRegex("f\\+0x6: rbx was .* seen from g\\+0x9")));
}

TEST(Injection, EveryInstructionOfACorrectProgramUnwinds) {
  const Module module = load_case(kProgramsDll).module;
  Workbench bench;
  const InjectionReport report =
      inject_exceptions(module, {.entry = resolve_selector(module, "collided_unwind").at(0)}, bench).value();
  EXPECT_THAT(report.mismatches, IsEmpty());
  EXPECT_GT(report.caught, 10);
  EXPECT_GT(report.injected, report.caught);
}

TEST(Injection, FindsTheInstructionsAtWhichTheCatcherLosesARegister) {
  const Module module = corpus_case("unsaved-register").module;
  Workbench bench;
  EXPECT_THAT(inject_exceptions(module, {.entry = 0x1000}, bench).value().mismatches,
              ElementsAre(HasSubstr("does not get rsi back (exception at f+0xb)")));
}

}  // namespace
}  // namespace unspool::test
