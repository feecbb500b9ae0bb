#include "emu/run/process.h"

namespace unspool {
namespace {

/// The steps at which an instruction first runs from a call site.
Result<std::vector<uint64_t>> list_steps(const Module& module, RunOptions options, Workbench& bench) {
  GuestMemory memory;
  Result<LoadedProgram> program = LoadedProgram::load(module, options.libraries, memory);
  if (!program) {
    return fail(program.error());
  }
  Process process(*program, memory, options, bench);
  std::set<std::pair<uint64_t, uint64_t>> seen;
  std::vector<uint64_t> steps;
  options.on_step = [&](const Context& registers) {
    const std::vector<ShadowStack::Caller>& callers = process.shadow.callers();
    if (seen.emplace(registers.rip, callers.empty() ? 0 : callers.back().context.rip).second) {
      steps.push_back(process.instructions());
    }
  };
  process.run();
  return steps;
}

}  // namespace

void inject_exception(const Module& module, RunOptions options, uint64_t step, Workbench& bench,
                      InjectionReport& total) {
  // Handlers that are run from a state they never expected may loop.
  constexpr uint64_t kHandlersBudget = 200'000;
  options.budget = step + std::min(options.budget, kHandlersBudget);
  GuestMemory memory;
  Result<LoadedProgram> program = LoadedProgram::load(module, options.libraries, memory);
  if (!program) {
    return;
  }
  Process process(*program, memory, options, bench);
  process.injection = {.step = step};
  const RunReport report = process.run();
  const Process::Injection result = process.injection.value_or(Process::Injection{});
  if (!result.has_happened) {
    return;
  }
  ++total.injected;
  total.caught += result.is_caught ? 1 : 0;
  total.inconclusive += !result.is_settled && report.mismatches.empty() ? 1U : 0U;
  total.handler_calls += result.handler_calls;
  // What follows the first wrong step is only its consequence.
  if (!report.mismatches.empty()) {
    total.mismatches.push_back(
        fmt::format("{} (exception at {})", report.mismatches.front(), process.place(result.rip)));
  }
}

Result<InjectionReport> inject_exceptions(const Module& module, const RunOptions& options, Workbench& bench,
                                          const std::function<void(size_t done, size_t total)>& on_progress) {
  const RunOptions quiet{.entry = options.entry,
                         .arguments = options.arguments,
                         .budget = options.budget,
                         .libraries = options.libraries};
  return list_steps(module, quiet, bench).map([&](const std::vector<uint64_t>& steps) {
    InjectionReport report;
    for (const uint64_t step : steps) {
      if (on_progress) {
        on_progress(report.injected, steps.size());
      }
      inject_exception(module, quiet, step, bench, report);
    }
    return report;
  });
}

}  // namespace unspool
