#include "fuzz/mutation/record_mutator.h"

#include "fuzz/mutation/version3_mutator.h"

namespace unspool {
namespace {

/// Keeps an encoded record within the 255 bytes that a fuzz input has for it.
constexpr size_t kMostOperations = 36;

uint8_t nudge(uint8_t value, Choices& choices) {
  return static_cast<uint8_t>(choices.one_in(4) ? choices.below(256) : value + choices.below(15) - 7);
}

Operation random_operation(uint8_t offset, Choices& choices) {
  const auto reg = static_cast<Gpr>(choices.below(kRegisterCount));
  const uint32_t amount = (1 + choices.below(32)) << choices.pick({3U, 4U, 15U, 26U});
  return choices.pick({push_operation(offset, reg), allocate_operation(offset, amount),
                       set_frame_operation(offset), save_operation(offset, reg, amount),
                       save_xmm_operation(offset, reg, amount),
                       machine_frame_operation(offset, (reg & 1U) != 0),
                       epilog_operations(offset, {amount & 0xfffU}).front()});
}

void mutate_header(UnwindRecord& record, Choices& choices) {
  switch (choices.below(5)) {
    case 0:
      record.prolog_size = nudge(record.prolog_size, choices);
      break;
    case 1:
      record.frame_register = static_cast<uint8_t>(choices.below(kRegisterCount));
      break;
    case 2:
      record.frame_offset = static_cast<uint8_t>(16 * choices.below(16));
      break;
    case 3:
      record.flags ^= static_cast<uint8_t>(1U << choices.below(5));
      break;
    default:
      record.version = choices.pick<uint8_t>({1, 2, 1, 2, 3, 0});
  }
}

void mutate_operation(Operation& operation, Choices& choices) {
  const unsigned field = choices.below(3);
  if (field == 0) {
    operation.code_offset = nudge(operation.code_offset, choices);
  } else if (field == 1 && operation.kind != Operation::kAllocate) {
    operation.info = static_cast<uint8_t>(choices.below(16));
  } else {
    operation.value += choices.pick<uint32_t>({8, 16, 0U - 8, 0U - 16, 0x80000, 1});
    operation.slots = shortest_slots(operation);
    operation.info = operation.kind == Operation::kAllocate ? 1 : operation.info;
  }
}

}  // namespace

void mutate_record(UnwindRecord& record, Choices& choices) {
  if (record.body) {
    return mutate_version_3(record, choices);
  }
  std::vector<Operation>& operations = record.operations;
  const unsigned action = choices.below(8);
  if (action == 0) {
    return mutate_header(record, choices);
  }
  if (operations.empty() || (action == 1 && operations.size() < kMostOperations)) {
    const auto position = operations.begin() + choices.below(operations.size() + 1);
    operations.insert(position,
                      random_operation(position != operations.end() ? position->code_offset : 0, choices));
    return;
  }
  const auto chosen = operations.begin() + choices.below(operations.size());
  if (action == 2) {
    operations.erase(chosen);
  } else if (action == 3) {
    std::swap(*chosen, operations[choices.below(operations.size())]);
  } else {
    mutate_operation(*chosen, choices);
  }
}

UnwindRecord cross_records(const UnwindRecord& left, const UnwindRecord& right, Choices& choices) {
  UnwindRecord child = left;
  if (left.body) {
    child.body = cross_bodies(*left.body, right.body.value_or(v3::Body()), choices);
    return child;
  }
  child.operations.resize(choices.below(left.operations.size() + 1));
  child.operations.insert(child.operations.end(),
                          right.operations.begin() + choices.below(right.operations.size() + 1),
                          right.operations.end());
  child.operations.resize(std::min(child.operations.size(), kMostOperations));
  return child;
}

}  // namespace unspool
