#include "fuzz/mutation/version3_mutator.h"

namespace unspool {
namespace {

using v3::Step;

int small_change(Choices& choices) {
  return static_cast<int>(choices.below(15)) - 7;
}

uint8_t register_for(Step::Kind kind, Choices& choices) {
  const bool has_sixteen = kind == Step::kSaveXmm || kind == Step::kSetFrame;
  return static_cast<uint8_t>(choices.below(has_sixteen ? kRegisterCount : kGprCount));
}

Step random_step(uint16_t at, Choices& choices) {
  const auto kind = static_cast<Step::Kind>(choices.below(Step::kMachineFrame + 1));
  const uint32_t amount = (1 + choices.below(32)) << choices.pick({3U, 4U, 15U, 26U});
  return {kind, register_for(kind, choices), register_for(kind, choices),
          kind == Step::kMachineFrame ? choices.below(3) : amount, at};
}

void mutate_steps(std::vector<Step>& steps, Choices& choices) {
  const unsigned action = choices.below(8);
  if (action == 0 || steps.empty()) {
    const auto position = steps.begin() + choices.below(steps.size() + 1);
    steps.insert(position, random_step(position != steps.end() ? position->at : 0, choices));
    return;
  }
  const auto chosen = steps.begin() + choices.below(steps.size());
  if (action == 1) {
    steps.erase(chosen);
  } else if (action == 2) {
    std::swap(*chosen, steps[choices.below(steps.size())]);
  } else if (action == 3) {
    chosen->reg = register_for(chosen->kind, choices);
  } else if (action == 4 && chosen->kind == Step::kPushPair) {
    std::swap(chosen->reg, chosen->second);
  } else if (action <= 5) {
    chosen->value += choices.pick<uint32_t>({8, 16, 0U - 8, 0U - 16, 0x80000, 1});
  } else {
    chosen->at = static_cast<uint16_t>(std::max(chosen->at + small_change(choices), 0));
  }
}

void mutate_epilogs(std::vector<v3::Epilog>& epilogs, Choices& choices) {
  const auto chosen = epilogs.begin() + choices.below(epilogs.size());
  switch (choices.below(8)) {
    case 0:
      chosen->position += small_change(choices);
      break;
    case 1:
      chosen->last = static_cast<uint16_t>(std::max(chosen->last + small_change(choices), 0));
      break;
    case 2:
      (choices.one_in(2) ? chosen->is_large : chosen->returns_to_parent) ^= true;
      break;
    case 3:
      epilogs.push_back(*chosen);
      epilogs.back().position += 4 * small_change(choices);
      break;
    default:
      mutate_steps(chosen->steps, choices);
  }
  std::erase_if(epilogs, [](const v3::Epilog& epilog) { return epilog.steps.empty(); });
}

}  // namespace

void mutate_version_3(UnwindRecord& record, Choices& choices) {
  v3::Body& body = *record.body;
  const unsigned action = choices.below(8);
  if (action == 0) {
    record.flags ^= static_cast<uint8_t>(1U << choices.below(5));
  } else if (action == 1) {
    record.prolog_size = static_cast<uint8_t>(record.prolog_size + small_change(choices));
  } else if (action < 5 || body.epilogs.empty()) {
    mutate_steps(body.prolog, choices);
  } else {
    mutate_epilogs(body.epilogs, choices);
  }
}

v3::Body cross_bodies(const v3::Body& left, const v3::Body& right, Choices& choices) {
  v3::Body child = left;
  child.prolog.resize(choices.below(left.prolog.size() + 1));
  child.prolog.insert(child.prolog.end(), right.prolog.begin() + choices.below(right.prolog.size() + 1),
                      right.prolog.end());
  child.epilogs = choices.one_in(2) ? right.epilogs : left.epilogs;
  return child;
}

}  // namespace unspool
