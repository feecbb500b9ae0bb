#include "emu/repair/plan.h"

namespace unspool::repair {
namespace {

/// Microsoft's documentation allows a chained record to save registers, and nothing else.
bool is_documented(const Fragment& fragment, const Record& primary) {
  const auto saves = [](const Step& step) {
    return step.kind == Step::kSaveXmm || (step.kind == Step::kSave && step.reg != kRsp);
  };
  return fragment.extends_primary && std::ranges::all_of(fragment.records, [&](const Record& record) {
           return record.has_epilogs && record.base == primary.base &&
                  std::ranges::all_of(record.steps, saves);
         });
}

std::optional<Step> step_from(const Operation& operation) {
  const uint32_t at = operation.code_offset;
  switch (operation.kind) {
    case Operation::kPush:
      return Step{Step::kPush, operation.info, 0, at};
    case Operation::kAllocate:
      return Step{Step::kAllocate, 0, operation.value, at};
    case Operation::kSetFrame:
      return Step{Step::kSetFrame, 0, 0, at};
    case Operation::kSave:
      return Step{Step::kSave, operation.info, operation.value, at};
    case Operation::kSaveXmm:
      return Step{Step::kSaveXmm, operation.info, operation.value, at};
    case Operation::kMachineFrame:
      return Step{Step::kMachineFrame, 0, operation.info != 0 ? 8U : 0U, at};
    default:
      return std::nullopt;
  }
}

}  // namespace

Shape Plan::form() const {
  Shape form = Shape::kOneRecord;
  for (const Piece& piece : pieces) {
    if (piece.fragment) {
      form =
          std::max(form, is_documented(*piece.fragment, primary) ? Shape::kChainedSaves : Shape::kFragments);
    }
  }
  return form;
}

std::optional<Record> record_from(const UnwindInfo& info) {
  if (info.prolog_length() > kLongestProlog) {
    return std::nullopt;
  }
  Record record{.prolog_size = info.prolog_size};
  if (info.frame_register != 0) {
    record.base = FrameBase{Gpr{info.frame_register}, info.frame_offset};
  }
  for (const Operation operation : info.operations()) {
    if (const std::optional<Step> step = step_from(operation)) {
      record.steps.insert(record.steps.begin(), *step);
    } else if (operation.kind != Operation::kEpilogPair) {
      return std::nullopt;
    }
  }
  return record;
}

}  // namespace unspool::repair
