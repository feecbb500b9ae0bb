#include "fuzz/compilers/examiner.h"

#include <fmt/format.h>

#include "emu/host/files.h"
#include "emu/run/run.h"
#include "fuzz/compilers/failures.h"
#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

/// The longest traced programs take a tenth of this.
constexpr uint64_t kRunBudget = 3'000'000;

/// Where the object has an address of the program that was linked from it. Nothing for a library's code.
std::optional<Rva> in_object(const Module& object, const Module& linked, uint64_t address) {
  const std::optional<Rva> rva = linked.to_rva(address);
  auto symbol = std::ranges::upper_bound(linked.symbols, rva.value_or(0), {}, &Symbol::rva);
  if (!rva || symbol == linked.symbols.begin()) {
    return std::nullopt;
  }
  const Rva start = std::prev(symbol)->rva;
  const auto own = std::ranges::find(object.symbols, linked.name_at(start), &Symbol::name);
  return own != object.symbols.end() ? std::optional(own->rva + (*rva - start)) : std::nullopt;
}

/// The worst that the check has found in the function that holds this address, if it has found anything.
std::optional<Impact> known_impact(const ModuleReport& report, Rva rva) {
  std::optional<Impact> worst;
  for (const FunctionReport& function : report.functions) {
    const bool holds = std::ranges::any_of(function.parts, [&](Range part) { return part.contains(rva); });
    for (const Finding& finding : function.findings) {
      if (holds || std::ranges::binary_search(finding.rvas, rva)) {
        worst = std::max(worst.value_or(finding.impact), finding.impact);
      }
    }
  }
  return worst;
}

std::string describe_output(const Examination& result, const RunReport& run) {
  const size_t same = common_lines(result.expected_output, result.output);
  const auto line_of = [&](std::string_view text) {
    const std::vector<std::string_view> lines = split_lines(text);
    return same < lines.size() ? fmt::format("`{}`", lines[same]) : "missing";
  };
  const std::string ending = run.ending == RunReport::kFailed ? "; it ends with: " + run.reason : "";
  return fmt::format("line {} of the output is {}, and should be {}{}", same + 1, line_of(result.output),
                     line_of(result.expected_output), ending);
}

/// Adds what the run shows beyond the check's findings.
Result<void> judge_run(const RunReport& run, const Module& linked, Examination& result) {
  bool is_explained = false;
  std::string bad_walk;
  for (size_t index = 0; index < run.mismatches.size(); ++index) {
    const std::optional<Rva> rva =
        in_object(result.object->module, linked, run.mismatch_places[index].address);
    const std::optional<Impact> impact = rva ? known_impact(result.report, *rva) : std::nullopt;
    is_explained = is_explained || impact >= Impact::kFaults;
    bad_walk = rva && !impact && bad_walk.empty() ? run.mismatches[index] : bad_walk;
  }
  if (is_explained) {
    return {};
  }
  // What it printed before unspool gave up still counts.
  if (run.ending == RunReport::kStopped && result.expected_output.starts_with(result.output)) {
    return fail(run.reason.substr(0, run.reason.find(". Also")));
  }
  if (result.output != result.expected_output) {
    result.symptoms.push_back({BuildSymptom::kWrongOutput, "wrong-output", "", describe_output(result, run)});
  } else if (!bad_walk.empty()) {
    result.symptoms.push_back({BuildSymptom::kBadWalk, "bad-walk", "", bad_walk});
  }
  return {};
}

}  // namespace

size_t common_lines(std::string_view one, std::string_view other) {
  return static_cast<size_t>(std::count(one.begin(), std::ranges::mismatch(one, other).in1, '\n'));
}

const BuildSymptom* Examination::find(std::string_view cause) const {
  const auto symptom = std::ranges::find(symptoms, cause, &BuildSymptom::cause);
  return symptom != symptoms.end() ? &*symptom : nullptr;
}

Examination BuildExaminer::examine(const Build& build) {
  Examination result;
  const std::filesystem::path source = scratch_.path() / build.program.file_name();
  const std::filesystem::path object = scratch_.path() / "program.obj";
  // An earlier examination may still have the old file mapped.
  std::error_code ignored;
  std::filesystem::remove(object, ignored);
  if (const Result<void> written = write_file(source, build.program.text); !written) {
    result.failure = written.error().message;
    return result;
  }
  const CompilerRun run = run_compiler(build, {"-c", source, "-o", object}, scratch_.path(), compile_limit_);
  if (!run.has_succeeded) {
    judge_failure(build, run, result);
  } else if (Result<Case> content = read_inputs({object}).front().content) {
    result.object = std::move(*content);
    check_object(build, result);
    if (const Result<void> ran = build.tree ? run_traced(build, result) : Result<void>(); !ran) {
      result.not_run = ran.error().message;
    }
  } else {
    result.failure = "the compiler's output: " + content.error().message;
  }
  return result;
}

void BuildExaminer::judge_failure(const Build& build, const CompilerRun& run, Examination& result) const {
  const Failure failure = classify_failure(run, [&] {
    const Command more = {"-fsyntax-only", scratch_.path() / build.program.file_name()};
    return run_compiler(build, more, scratch_.path(), compile_limit_).has_succeeded;
  });
  result.compiler_output = run.output;
  if (failure.kind == Failure::kOther) {
    result.failure = failure.message.empty() ? "the compiler fails, and says nothing" : failure.message;
    return;
  }
  const bool crashes = failure.kind == Failure::kCrash;
  const std::string cause = fmt::format("{}.{}", crashes ? "crash" : "refusal", to_slug(failure.message));
  result.symptoms.push_back({crashes ? BuildSymptom::kCrash : BuildSymptom::kRefusal, cause,
                             known_failure(cause, build), failure.message, failure.mark});
}

void BuildExaminer::check_object(const Build& build, Examination& result) {
  const Module& module = result.object->module;
  result.report = checker_.check(module);
  for (FunctionReport& function : result.report.functions) {
    if (has_private_abi(module, function)) {
      const CheckOptions lenient{.functions = {fmt::format("{:#x}", function.rva)},
                                 .convention = Convention::kFramePointer};
      const ModuleReport again = checker_.check(module, lenient);
      function = again.functions.empty() ? function : again.functions.front();
    }
  }
  const Summary summary = result.report.summary();
  result.tally = {1, summary.functions(), summary.inconclusive, summary.instructions};
  result.symptoms = symptoms_in(module, result.report, build);
}

Result<void> BuildExaminer::run_traced(const Build& build, Examination& result) {
  std::error_code ignored;
  std::filesystem::remove(program_path(), ignored);
  const Result<std::span<const Library>> libraries = platform_.libraries_for(build);
  const Result<Case> linked =
      libraries
          .and_then([&](auto /*libraries*/) {
            return platform_.link(build, scratch_.path() / "program.obj", program_path());
          })
          .and_then([&] { return read_inputs({program_path()}).front().content; });
  if (!linked) {
    return fail(linked.error());
  }
  result.expected_output = traced::predict(*build.tree).output;
  RunOptions options{.budget = kRunBudget, .libraries = *libraries};
  options.on_output = [&](Stream stream, std::string_view text) {
    result.output += stream == Stream::kOutput ? text : "";
  };
  return run_function(linked->module, options, checker_.workbench(0)).and_then([&](const RunReport& run) {
    result.tally.executed = run.instructions;
    return judge_run(run, linked->module, result).map([&] { result.tally.runs = 1; });
  });
}

}  // namespace unspool
