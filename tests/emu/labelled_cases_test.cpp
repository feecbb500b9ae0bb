// Each file below cases/ holds a function f, and model-labelled comments that say what checking it must give:
//
//   # expect: correct | clean | wrong [+OFFSET] | not-correct | warning | survives
//   # rule: NAME               f has a finding under this rule
//   # fix-must-not-say: TEXT   none of its findings advises this
//   # only: obj                it is not linked
#include <fmt/format.h>

#include <sstream>

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

namespace fs = std::filesystem;

std::vector<std::string> labels(const std::string& source, const std::string& key) {
  const std::string prefix = "# " + key + ": ";
  std::vector<std::string> values;
  std::istringstream lines(source);
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with(prefix)) {
      values.push_back(line.substr(prefix.size()));
    }
  }
  return values;
}

Rva first_wrong_offset(const FunctionReport& function) {
  Rva first = UINT32_MAX;
  for (const Finding& finding : function.findings) {
    first = finding.level() == Level::kError ? std::min(first, finding.rvas.front()) : first;
  }
  return first - function.rva;
}

bool meets(const std::string& expectation, const ModuleReport& report, const FunctionReport& function) {
  if (expectation == "correct" || expectation == "clean") {
    return function.verdict == Verdict::kCorrect && report.summary().wrong == 0 &&
           (expectation == "correct" || function.findings.empty());
  }
  if (expectation.starts_with("wrong")) {
    const size_t plus = expectation.find('+');
    return function.verdict == Verdict::kWrong &&
           (plus == std::string::npos ||
            first_wrong_offset(function) == std::stoul(expectation.substr(plus), nullptr, 16));
  }
  return expectation == "warning" ? !function.findings.empty()
                                  : expectation == "not-correct" && function.verdict != Verdict::kCorrect;
}

void expect_as_labelled(const std::string& binary, const std::string& source) {
  const ModuleReport report = check(load_case(binary).module);
  SCOPED_TRACE(binary + "\n" + describe(report));
  EXPECT_EQ(report.internal_errors, 0);
  const std::string expectation = labels(source, "expect").at(0);
  if (expectation == "survives") {
    return;
  }
  const FunctionReport& function = function_named(report, "f");
  EXPECT_TRUE(meets(expectation, report, function)) << "expected " << expectation;
  std::vector<std::string> rules;
  for (const Finding& finding : function.findings) {
    rules.emplace_back(info(finding.rule).name);
    for (const std::string& advice : labels(source, "fix-must-not-say")) {
      EXPECT_THAT(finding.fix(), Not(HasSubstr(advice)));
    }
  }
  EXPECT_THAT(rules, testing::IsSupersetOf(labels(source, "rule")));
}

TEST(LabelledCases, HoldAsObjectsAndAsImages) {
  const Sandbox box;
  size_t count = 0;
  for (const fs::path& path : fs::recursive_directory_iterator(SOURCE_DIR "/tests/emu/cases")) {
    if (path.extension() != ".s") {
      continue;
    }
    SCOPED_TRACE(path);
    const std::string source = read_text(path);
    box.must(fmt::format("x86_64-w64-mingw32-as '{}' -o a.obj", path.string()));
    expect_as_labelled(box.path("a.obj"), source);
    if (labels(source, "only").empty()) {
      box.must("x86_64-w64-mingw32-ld -shared -e 0 a.obj -o a.dll");
      expect_as_labelled(box.path("a.dll"), source);
    }
    ++count;
  }
  EXPECT_GE(count, 90);
}

}  // namespace
}  // namespace unspool::test
