#include "emu/check/checker.h"

#include "emu/check/module_check.h"
#include "emu/host/parallel.h"

namespace unspool {

Checker::Checker() = default;
Checker::~Checker() = default;

Workbench& Checker::workbench(unsigned job) {
  while (benches_.size() <= job) {
    benches_.push_back(std::make_unique<Workbench>());
  }
  return *benches_[job];
}

ModuleReport Checker::check(const Module& module, const CheckOptions& options) {
  FunctionIndex index(module, job_count(options.jobs));
  return check_indexed(index, options);
}

ModuleReport Checker::check_indexed(FunctionIndex& index, const CheckOptions& options) {
  const unsigned jobs = job_count(options.jobs);
  workbench(jobs - 1);
  const auto benches = std::span(benches_).first(jobs);
  if (options.unwinder == nullptr) {
    return ModuleCheck(index, options, benches, {}).run();
  }
  if (std::shared_ptr<const UnwinderSource> listener = options.unwinder->listener()) {
    check_indexed(index, {jobs, options.functions, options.convention, std::move(listener), false,
                          options.on_progress});
  }
  if (source_ != options.unwinder) {
    unwinders_.clear();
    source_ = options.unwinder;
  }
  while (unwinders_.size() < jobs) {
    unwinders_.push_back(source_->create());
  }
  ModuleReport report = ModuleCheck(index, options, benches, unwinders_).run();
  bool is_reported = false;
  for (FunctionReport& function : report.functions) {
    std::erase_if(function.findings, [&](const Finding& finding) {
      return finding.rule == Rule::kUnwinderLacksVersion3 && std::exchange(is_reported, true);
    });
  }
  return report;
}

}  // namespace unspool
