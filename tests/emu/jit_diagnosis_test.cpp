#include "emu/check/selection.h"
#include "emu/run/run.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// Builds a program of windows/, and runs it with each argument below `count`.
std::vector<RunReport> run_with_each(const std::string& file, const std::string& entry, uint64_t count) {
  const Sandbox box;
  box.must("x86_64-w64-mingw32-gcc -O1 -c -o a.obj '" SOURCE_DIR "/tests/emu/windows/" + file + "'");
  const Module module = load_case(box.path("a.obj")).module;
  Workbench bench;
  std::vector<RunReport> reports;
  for (uint64_t argument = 0; argument < count; ++argument) {
    const RunOptions options{.entry = resolve_selector(module, entry).at(0), .arguments = {argument}};
    reports.push_back(run_function(module, options, bench).value());
  }
  return reports;
}

TEST(Jit, EachMistakeOfARegistrationIsNamed) {
  // In the order of careless_jit.c's mistakes.
  const std::vector<std::string> causes = {"",
                                           "",
                                           "no function table covers this code",
                                           "has no row for this code",
                                           "has a wrong base",
                                           "has a wrong base: it was registered with 0x0,",
                                           "has a wrong record, at RVA 0x30",
                                           "has a wrong record: ",
                                           "stops at the empty row",
                                           "no function table covers this code",
                                           "not a length",
                                           "a count of 0"};
  const std::vector<RunReport> reports = run_with_each("careless_jit.c", "careless", causes.size());
  for (size_t mistake = 0; mistake < causes.size(); ++mistake) {
    const std::vector<std::string>& found = reports[mistake].mismatches;
    EXPECT_EQ(reports[mistake].rax, 7) << mistake;
    ASSERT_EQ(found.empty(), causes[mistake].empty()) << mistake;
    EXPECT_THAT(found.empty() ? "" : found.front(), HasSubstr(causes[mistake])) << mistake;
  }
}

TEST(ScopeTable, OneOfGarbageEndsTheRunAtOnce) {
  const auto reason = [](const std::string& data) {
    const Module module =
        load_case(
            Sandbox().assemble(
                "a.obj",
                ".globl f\n.seh_proc f\nf: .seh_handler __C_specific_handler, @except\nsub rsp, 0x28\n"
                ".seh_stackalloc 0x28\n.seh_endprologue\n1: ud2\n2: add rsp, 0x28\nret\n.seh_handlerdata\n" +
                    data + "\n.text\n.seh_endproc\n"))
            .module;
    Workbench bench;
    return run_function(module, {.entry = resolve_selector(module, "f").at(0)}, bench).value().reason;
  };
  EXPECT_THAT(reason(".long -1, 0, -1, 5, 5"), HasSubstr("claims 4294967295 rows"));
  EXPECT_THAT(reason(".long 1\n.rva 1b, 2b\n.long 5\n.rva 2b"), HasSubstr("names 0x5 as a funclet"));
}

TEST(Fiber, DispatchNeedsAnAlignedFrameInsideTheStackBoundsOfTheTeb) {
  const std::vector<RunReport> reports = run_with_each("fiber.s", "f", 4);
  EXPECT_EQ(reports[0].ending, RunReport::kFailed);
  EXPECT_THAT(reports[0].reason, HasSubstr("outside the TEB's stack bounds"));
  EXPECT_EQ(reports[1].reason, "");
  EXPECT_EQ(reports[1].rax, 9);
  EXPECT_THAT(reports[3].reason, HasSubstr("not 8-byte aligned"));
}

}  // namespace
}  // namespace unspool::test
