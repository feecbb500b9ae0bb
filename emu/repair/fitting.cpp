#include "emu/repair/fitting.h"

#include "emu/check/comparison.h"
#include "emu/repair/encoding.h"

namespace unspool::repair {
namespace {

/// Room for a copy of the record that names the handler.
constexpr Rva kLargestRecord = 0x400;

RegisterSet misfit_of(const Module& module, const RuntimeFunction* row, bool is_interrupt,
                      const Probe& probe) {
  static const std::array<ApxContext, 2> callers = {callers_context(false), callers_context(true)};
  if (probe.recoverable == 0) {
    return 0;
  }
  const ApxContext& caller = callers[is_interrupt ? 1 : 0];
  const FrameSample sample(probe.frame(), caller, module.image_base + probe.stop->rva);
  const UnwindResult<Frame> frame = unwind_frame(module, row, sample.registers(), sample);
  if (!frame || (probe.needs_handler && !frame->handler)) {
    return probe.recoverable;
  }
  return wrong_registers(caller, *frame) & probe.recoverable;
}

}  // namespace

bool tables_fit(const Module& module, bool is_interrupt, const Probe& probe) {
  return misfit_of(module, module.find_entry(probe.stop->rva), is_interrupt, probe) == 0;
}

Fitting::Fitting(const Module& module, const Territory& territory, Rva origin)
    : module_(module), territory_(territory), origin_(origin), scratch_{.image_base = module.image_base} {
  for (const Range range : territory.ranges) {
    const Section* section = module.section_at(range.begin);
    if (section != nullptr &&
        (scratch_.sections.empty() || scratch_.sections.back().range != section->range)) {
      scratch_.sections.push_back(*section);
    }
  }
  scratch_.sections.emplace_back();
}

void Fitting::wear(const Plan& plan, const std::optional<Fragment>& fragment) {
  Plan trial{.entry = plan.entry,
             .is_interrupt = plan.is_interrupt,
             .primary = plan.primary,
             .handler = plan.handler,
             .is_version_3 = plan.is_version_3};
  trial.pieces.push_back({{plan.entry, plan.entry + 1}, fragment});
  records_.assign(kLargestRecord, 0);
  if (plan.handler) {
    std::ranges::copy(head(module_.bytes_at(plan.handler->rva), plan.handler->size()), records_.begin());
    trial.handler->rva = origin_;
  }
  const NewTables tables = encode_plan(trial, origin_ + kLargestRecord);
  if (tables.patch) {
    std::ranges::copy(tables.patch->bytes, records_.begin() + (tables.patch->rva - origin_));
  }
  records_.insert(records_.end(), tables.records.begin(), tables.records.end());
  scratch_.sections.back().range = {origin_, origin_ + static_cast<Rva>(records_.size())};
  scratch_.sections.back().data = records_;
  record_ = tables.rows.front().unwind_info;
  is_primary_ = !fragment;
  // The table only tells the unwinder which jumps stay in the function.
  scratch_.table.clear();
  for (const Range range : territory_.ranges) {
    const bool starts_function = range.contains(plan.entry);
    scratch_.table.push_back({starts_function ? plan.entry : range.begin, range.end, record_});
  }
}

RegisterSet Fitting::misfit(const Probe& probe) const {
  const Rva rva = probe.stop->rva;
  const RuntimeFunction row{is_primary_ ? territory_.entry : rva, rva + 1, record_};
  return misfit_of(scratch_, &row, territory_.is_interrupt, probe);
}

}  // namespace unspool::repair
