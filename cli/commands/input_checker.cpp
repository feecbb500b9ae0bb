#include "cli/commands/input_checker.h"

#include "cli/commands/checking.h"
#include "emu/check/selection.h"
#include "emu/host/parallel.h"

namespace unspool::cli {

void InputChecker::rehearse(std::span<const InputFile> files) {
  cli::rehearse(files, options_, *checker_);
}

Result<ModuleReport> InputChecker::check_within_memory(const Module& module, const CheckOptions& options,
                                                       std::optional<FunctionIndex>& index) {
  try {
    return checker_->check_indexed(index.emplace(module, job_count(options.jobs)), options);
  } catch (const std::bad_alloc&) {
    // It may have been left halfway, and the next file may need its memory.
    checker_.emplace();
    return fail(no_memory_for_emulator(module.file.size()));
  }
}

void InputChecker::check(const Input& input, std::optional<size_t> position) {
  if (!input.content) {
    return session_.omit({input.name, input.content.error().message, input.is_skipped, "", position});
  }
  const Module& module = input.content->module;
  std::erase_if(unmatched_, [&](const std::string& selector) { return selects_anything(module, selector); });
  CheckOptions options = input.content->with_convention(options_);
  options.on_progress = [&](size_t done, size_t total) { progress_.show(input.name, done, total); };
  std::optional<FunctionIndex> index;
  Result<ModuleReport> report = check_within_memory(module, options, index);
  progress_.clear();
  if (!report) {
    return session_.omit({input.name, report.error().message, false, "", position});
  }
  session_.judge(*checker_, input.name, module, options, *report, index ? &*index : nullptr);
  if (options.unwinder == nullptr) {
    return session_.add({input.name, module, *report, options, input.member, "", position});
  }
  for (const FunctionReport& function : report->functions) {
    causes_.add(module, whole_transcript(function));
  }
  has_tested_ = has_tested_ || has_tested_unwinder(*report);
  held_.emplace_back(input, std::move(*report), position);
}

void InputChecker::report_held() {
  const std::vector<UnwinderCause> causes = causes_.find();
  for (auto& [input, report, position] : held_) {
    const Case& subject = *input.content;
    split_by_cause(subject.module, causes, report);
    session_.add(
        {input.name, subject.module, report, subject.with_convention(options_), input.member, "", position});
  }
}

}  // namespace unspool::cli
