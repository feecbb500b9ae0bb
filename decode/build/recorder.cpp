#include "decode/build/recorder.h"

#include <fmt/format.h>

namespace unspool::v3 {
namespace {

Result<void> require_kept(unsigned reg, unsigned count) {
  if (reg >= count || !is_nonvolatile(static_cast<Gpr>(reg))) {
    return fail(fmt::format("a nonvolatile register up to r{} is needed, not {}", count - 1, gpr_name(reg)));
  }
  return {};
}

Result<void> require_unit(uint64_t value, uint64_t unit, uint64_t most) {
  if (value % unit != 0 || value > most) {
    return fail(fmt::format("a multiple of {} up to {:#x} is needed, not {:#x}", unit, most, value));
  }
  return {};
}

Result<void> check_operands(Step::Kind kind, unsigned reg, uint64_t operand) {
  constexpr uint64_t kLargest = 0xffff'fff8;
  switch (kind) {
    case Step::kPush:
      return require_kept(reg, kGprCount);
    case Step::kPushPair:
      // A volatile register may fill up a pair.
      return reg < kGprCount && operand < kGprCount && reg != kRsp && operand != kRsp
                 ? Result<void>()
                 : fail("a pair needs two general registers other than rsp");
    case Step::kAllocate:
      return require_unit(operand, 8, kLargest);
    case Step::kSetFrame:
      return require_kept(reg, kRegisterCount).and_then([&] { return require_unit(operand, 16, 240); });
    case Step::kSave:
      return require_kept(reg, kGprCount).and_then([&] { return require_unit(operand, 8, kLargest); });
    case Step::kSaveXmm:
      return reg >= kFirstNonvolatileXmm && reg < kRegisterCount
                 ? require_unit(operand, 16, kLargest)
                 : fail(fmt::format("one of xmm6 to xmm15 is needed, not xmm{}", reg));
    case Step::kMachineFrame:
      break;
  }
  return {};
}

}  // namespace

Result<void> Recorder::add(uint64_t at, Step::Kind kind, unsigned reg, uint64_t operand) {
  if (has_ended() && !is_in_epilog_) {
    return fail("a pseudo-operation comes after .endprolog, and outside an epilog");
  }
  std::vector<Step>& steps = is_in_epilog_ ? body_.epilogs.back().steps : body_.prolog;
  const uint64_t start = is_in_epilog_ ? body_.epilogs.back().position : 0;
  const uint64_t offset = std::max(at, start) - start;
  if (steps.size() == kMostSteps || offset > UINT16_MAX) {
    return fail("a prolog or an epilog has at most 31 operations, within 65535 bytes");
  }
  if (kind == Step::kMachineFrame && !is_in_epilog_ && !steps.empty()) {
    return fail(".pushframe must be the first pseudo-operation");
  }
  return check_operands(kind, reg, operand).map([&] {
    const bool is_pair = kind == Step::kPushPair;
    const Step step{kind, static_cast<uint8_t>(reg), static_cast<uint8_t>(is_pair ? operand : 0),
                    static_cast<uint32_t>(is_pair ? 0 : operand), static_cast<uint16_t>(offset)};
    steps.insert(is_in_epilog_ ? steps.end() : steps.begin(), step);
  });
}

Result<void> Recorder::endprolog(uint64_t at) {
  if (has_ended() || is_in_epilog_ || at > UINT16_MAX) {
    return fail(".endprolog must come once, outside an epilog, and within 65535 bytes");
  }
  prolog_size_ = static_cast<uint16_t>(at);
  return {};
}

Result<void> Recorder::begin_epilog(uint64_t at, bool returns_to_parent) {
  if (is_in_epilog_ || at > INT32_MAX) {
    return fail("an epilog begins inside another, or 2 GiB into the entry");
  }
  body_.epilogs.push_back({{.position = static_cast<int32_t>(at), .returns_to_parent = returns_to_parent}});
  is_in_epilog_ = true;
  return {};
}

Result<void> Recorder::end_epilog(uint64_t at) {
  if (!is_in_epilog_ || at - body_.epilogs.back().position > UINT16_MAX) {
    return fail("an epilog ends that has not begun, or that has more than 65535 bytes");
  }
  is_in_epilog_ = false;
  Epilog& epilog = body_.epilogs.back();
  epilog.last = static_cast<uint16_t>(at - epilog.position);
  // A descriptor with no operations would inherit. Without any descriptor, the prolog's would apply.
  if (epilog.steps.empty()) {
    epilog.steps.push_back({.kind = Step::kAllocate});
  }
  return {};
}

Result<UnwindRecord> Recorder::record(uint32_t size) const {
  if (!prolog_size_ || is_in_epilog_) {
    return fail(is_in_epilog_ ? "an epilog has no end" : "there is no .endprolog");
  }
  Body from_end = body_;
  std::ranges::reverse(from_end.epilogs);
  for (Epilog& epilog : from_end.epilogs) {
    epilog.position -= static_cast<int32_t>(size);
  }
  const bool counts_from_end = !counts_from_start_ && !from_end.epilogs.empty() &&
                               from_end.epilogs.front().position < 0 && encode(from_end, 0, *prolog_size_);
  const Body& body = counts_from_end ? from_end : body_;
  if (!encode(body, 0, *prolog_size_)) {
    return fail(
        "a version 3 record has 510 bytes, for at most 7 epilogs that are 32 KiB apart at most: chain a "
        "further fragment");
  }
  return version_3_record(body, *prolog_size_);
}

}  // namespace unspool::v3
