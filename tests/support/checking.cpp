#include "tests/support/checking.h"

#include <sstream>

namespace unspool::test {
namespace {

/// Lets a test skip from deep inside a helper.
class Skipping : public testing::Environment {
  void SetUp() override {
    skip_test = [](const std::string& reason) {
      [&] { GTEST_SKIP() << reason; }();
      // GoogleTest takes this exception to mean that the result is recorded already.
      throw testing::AssertionException({testing::TestPartResult::kSkip, nullptr, 0, reason.c_str()});
    };
  }
};

[[maybe_unused]] const testing::Environment* const kSkipping =
    testing::AddGlobalTestEnvironment(new Skipping);

}  // namespace

ModuleReport check(const Module& module, const CheckOptions& options) {
  static Checker checker;
  return checker.check(module, options);
}

const FunctionReport& function_named(const ModuleReport& report, std::string_view name) {
  const auto found = std::ranges::find(report.functions, name, &FunctionReport::name);
  if (found == report.functions.end()) {
    throw std::runtime_error("the report has no function named " + std::string(name));
  }
  return *found;
}

std::string result_of(const Module& module, const CheckOptions& options) {
  return Expectation::of(check(module, options)).text();
}

std::string result_of_assembly(const std::string& source) {
  return result_of(load_case(Sandbox().assemble("a.obj", source)).module);
}

std::string result_of_body(const std::string& body, const std::string& after) {
  return result_of_assembly(
      ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; sub rsp, 0x20; .seh_stackalloc 0x20; "
      ".seh_endprologue;" +
      body + "; nop; add rsp, 0x20; pop rbx; ret; .seh_endproc;" + after);
}

std::vector<uint8_t> from_hex(const std::string& digits) {
  std::vector<uint8_t> bytes;
  std::istringstream words(digits);
  for (unsigned byte = 0; words >> std::hex >> byte;) {
    bytes.push_back(static_cast<uint8_t>(byte));
  }
  return bytes;
}

}  // namespace unspool::test
