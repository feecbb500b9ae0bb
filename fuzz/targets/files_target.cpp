// Arbitrary files into the readers, and on through the checker, the case writer and repair.
#include "decode/lines/line_table.h"
#include "emu/check/listing.h"
#include "emu/inputs/inputs.h"
#include "emu/repair/files.h"
#include "emu/run/run.h"
#include "fuzz/targets/targets.h"

namespace unspool {
namespace {

Result<void> check_report(const Module& module, const ModuleReport& report) {
  for (const FunctionReport& function : report.functions) {
    const bool has_error = std::ranges::count(function.findings, Level::kError, &Finding::level) > 0;
    if (has_error != (function.verdict == Verdict::kWrong) ||
        (function.verdict == Verdict::kCorrect && !function.unreached.empty())) {
      return fail("a verdict does not follow from the findings and from what was reached");
    }
    for (const Finding& finding : function.findings) {
      if (finding.rvas.empty() || !std::ranges::is_sorted(finding.rvas) ||
          excerpt(module, finding).size() < finding.notes.size()) {
        return fail("a finding has no addresses, or they are out of order");
      }
    }
  }
  return require_correct(report, true);
}

/// A case must give back the same code and the same entries.
Result<void> check_case_round_trip(const Case& subject) {
  const Result<Case> again = read_case(as_bytes(write_case(subject)));
  if (!again) {
    return fail("a case that unspool wrote cannot be read: " + again.error().message);
  }
  const Module& module = subject.module;
  const auto is_kept = [&](const Section& section) {
    return !section.executable ||
           std::ranges::equal(section.data,
                              head(again->module.bytes_at(section.range.begin), section.data.size()));
  };
  if (!std::ranges::all_of(module.sections, is_kept) ||
      !std::ranges::equal(module.table, again->module.table, {}, &RuntimeFunction::range,
                          &RuntimeFunction::range)) {
    return fail("a case changes when it is written and read");
  }
  return {};
}

/// Arbitrary code must not get out of the emulator, or past its budget.
Result<void> check_run(const Module& module, const ModuleReport& report, Workbench& bench) {
  constexpr uint64_t kBudget = 300;
  constexpr Rva kLargestSpan = 1U << 20U;
  if (report.functions.empty() || module.sections.empty() ||
      module.sections.back().range.end > kLargestSpan) {
    return {};
  }
  const Result<RunReport> run =
      run_function(module, {.entry = report.functions.front().rva, .budget = kBudget}, bench);
  if (run && run->ending == RunReport::kReturned && run->instructions > kBudget) {
    return fail("a run goes on past its budget");
  }
  return {};
}

/// Writing may be refused, but what is written must hold the same number of modules.
Result<void> check_repair(Bytes bytes, size_t module_count, Checker& checker) {
  const Result<RepairedFile> repaired = repair_file("input", bytes, checker, {.may_drop_signature = true});
  if (repaired && read_inputs("input", repaired->bytes).size() != module_count) {
    return fail("a repaired file does not hold the modules that it held");
  }
  return {};
}

Result<void> test_files(Bytes bytes, FuzzSession& session) {
  Result<void> status;
  bool has_wrong_function = false;
  const std::vector<Input> inputs = read_inputs("input", bytes);
  for (const Input& input : inputs) {
    if (!input.content) {
      status = status && input.content.error().message.empty() ? fail("an input is refused with no reason")
                                                               : status;
      continue;
    }
    const Module& module = input.content->module;
    const ModuleReport report =
        session.checker.check(module, input.content->with_convention({.unwinder = session.unwinder}));
    status = status.and_then([&] { return check_report(module, report); }).and_then([&] {
      return check_run(module, report, session.bench);
    });
    has_wrong_function = has_wrong_function || report.summary().wrong != 0;
    const auto is_empty = [](const LineTable::Row& row) { return row.code.size() == 0 || row.line == 0; };
    if (status && std::ranges::any_of(read_line_table(module).rows(), is_empty)) {
      status = fail("a row of the line table has no code or no line");
    }
    if (looks_like_case(bytes)) {
      status = status.and_then([&] { return check_case_round_trip(*input.content); });
    }
  }
  return status && has_wrong_function ? check_repair(bytes, inputs.size(), session.checker) : status;
}

Result<Case> file_case(Bytes bytes) {
  const auto copy = std::make_shared<const std::vector<uint8_t>>(bytes.begin(), bytes.end());
  Result<Case> content = read_inputs("input", *copy).front().content;
  if (content) {
    content->module.storage.push_back(copy);
  }
  return content;
}

}  // namespace

constexpr FuzzTarget kFilesTarget = {"files", size_t{1} << 14U, test_files, file_case};

}  // namespace unspool
