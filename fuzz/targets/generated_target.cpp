// Generated functions are right by construction, so any difference from ground truth is the unwinder's.
#include "emu/run/run.h"
#include "fuzz/generator/generator.h"
#include "fuzz/targets/targets.h"

namespace unspool {
namespace {

Result<void> require_clean_run(const RunReport& run, bool may_raise) {
  if (!run.mismatches.empty()) {
    return fail("in a run, at " + run.mismatches.front());
  }
  const bool is_unhandled = run.ending == RunReport::kFailed && run.reason.starts_with("unhandled exception");
  const bool is_ours =
      run.reason.find("0x1111") != std::string::npos || run.reason.find("0x2222") != std::string::npos;
  return run.ending == RunReport::kReturned || (may_raise && is_unhandled && is_ours)
             ? Result<void>()
             : fail("a run ends: " + run.reason);
}

Result<void> test_generated(Bytes input, FuzzSession& session) {
  const Result<Generated> generated = generate(input);
  if (!generated) {
    return fail(generated.error());
  }
  const ModuleReport report = session.checker.check(
      generated->module, {.convention = Convention::kWindows, .unwinder = session.unwinder});
  if (const Result<void> correct = require_correct(report); !correct) {
    return correct;
  }
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      // Half of the large frames have no probe, since unwinders must cope with both kinds of prolog.
      if (finding.rule != Rule::kMissingStackProbe && finding.rule != Rule::kUnwinderLacksVersion3) {
        return fail("a valid function gets a warning: " + finding.message);
      }
    }
  }
  // With one function there is no deeper stack to walk.
  if (!generated->entry || generated->function_count == 1) {
    return {};
  }
  return run_function(generated->module, {.entry = generated->entry, .arguments = generated->arguments},
                      session.bench)
      .and_then([](const RunReport& run) { return require_clean_run(run, false); });
}

/// The first two bytes pick the instruction at which an exception is injected.
Result<void> test_dispatch(Bytes input, FuzzSession& session) {
  const Result<Generated> generated = generate(tail(input, 2), true);
  if (!generated) {
    return fail(generated.error());
  }
  const RunOptions options{.entry = generated->entry.value_or(0), .arguments = generated->arguments};
  const Result<RunReport> run = run_function(generated->module, options, session.bench);
  if (const Result<void> clean =
          run.and_then([](const RunReport& report) { return require_clean_run(report, true); });
      !clean) {
    return clean;
  }
  InjectionReport injected;
  inject_exception(generated->module, options, field<uint16_t>(input, 0) % run->instructions, session.bench,
                   injected);
  if (!injected.mismatches.empty()) {
    return fail("after an injected exception, at " + injected.mismatches.front());
  }
  return injected.inconclusive == 0 ? Result<void>() : fail("an injected exception is never settled");
}

Result<Case> as_case(Result<Generated> generated) {
  return std::move(generated).map([](Generated made) { return Case{std::move(made.module)}; });
}

}  // namespace

constexpr FuzzTarget kGeneratedTarget = {"generated", kRecipeSize, test_generated,
                                         [](Bytes input) { return as_case(generate(input)); }};
constexpr FuzzTarget kDispatchTarget = {"dispatch", kRecipeSize + 2, test_dispatch,
                                        [](Bytes input) { return as_case(generate(tail(input, 2), true)); }};

}  // namespace unspool
