#include "emu/inputs/case_pseudo_operations.h"

#include <ranges>

namespace unspool {

Result<void> apply_pseudo_operation(CaseLine& line, Prolog& prolog, uint64_t at) {
  if (line.accept(".pushreg")) {
    return prolog.pushreg(at, line.gpr());
  }
  if (line.accept(".allocstack")) {
    return prolog.allocstack(at, line.number());
  }
  if (line.accept(".setframe") || line.accept(".savereg")) {
    const Gpr reg = line.gpr();
    const uint64_t offset = line.number();
    return line.first().is(".setframe") ? prolog.setframe(at, reg, offset) : prolog.savereg(at, reg, offset);
  }
  if (line.accept(".savexmm128")) {
    const uint8_t xmm = line.value("an XMM register", xmm_from_name);
    return prolog.savexmm128(at, xmm, line.number());
  }
  if (line.accept(".pushframe")) {
    return prolog.pushframe(at, line.accept("code"));
  }
  if (line.accept(".endprolog")) {
    return prolog.endprolog(at);
  }
  if (line.accept(".push2reg") || line.accept(".beginepilog") || line.accept(".endepilog")) {
    return fail(fmt::format("{} needs `proc NAME frame version 3`", line.first().text));
  }
  return fail(fmt::format("{} is no pseudo-operation", to_word(line.first().text.substr(0, 60))));
}

Result<void> apply_for_version_3(CaseLine& line, v3::Recorder& recorder, uint64_t at) {
  using v3::Step;
  if (line.accept(".pushreg")) {
    return recorder.add(at, Step::kPush, line.gpr(), 0);
  }
  if (line.accept(".push2reg")) {
    const Gpr first = line.gpr();
    return recorder.add(at, Step::kPushPair, first, line.gpr());
  }
  if (line.accept(".allocstack")) {
    return recorder.add(at, Step::kAllocate, 0, line.number());
  }
  if (line.accept(".setframe") || line.accept(".savereg")) {
    const Gpr reg = line.gpr();
    return recorder.add(at, line.first().is(".setframe") ? Step::kSetFrame : Step::kSave, reg, line.number());
  }
  if (line.accept(".savexmm128")) {
    const uint8_t xmm = line.value("an XMM register", xmm_from_name);
    return recorder.add(at, Step::kSaveXmm, xmm, line.number());
  }
  if (line.accept(".pushframe")) {
    return recorder.add(at, Step::kMachineFrame, 0, line.accept("code") ? 1 : 0);
  }
  if (line.accept(".endprolog")) {
    return recorder.endprolog(at);
  }
  if (line.accept(".beginepilog")) {
    return recorder.begin_epilog(at, line.accept("parent"));
  }
  if (line.accept(".endepilog")) {
    return recorder.end_epilog(at);
  }
  return fail(fmt::format("{} is no pseudo-operation", to_word(line.first().text.substr(0, 60))));
}

namespace {

std::string pseudo_operation_for(const v3::Step& step) {
  switch (step.kind) {
    case v3::Step::kPush:
      return fmt::format(".pushreg {}", gpr_name(step.reg));
    case v3::Step::kPushPair:
      return fmt::format(".push2reg {}, {}", gpr_name(step.reg), gpr_name(step.second));
    case v3::Step::kAllocate:
      return fmt::format(".allocstack {:#x}", step.value);
    case v3::Step::kSetFrame:
      return fmt::format(".setframe {}, {:#x}", gpr_name(step.reg), step.value);
    case v3::Step::kSave:
      return fmt::format(".savereg {}, {:#x}", gpr_name(step.reg), step.value);
    case v3::Step::kSaveXmm:
      return fmt::format(".savexmm128 {}, {:#x}", xmm_name(step.reg), step.value);
    case v3::Step::kMachineFrame:
      break;
  }
  return step.value != 0 ? ".pushframe code" : ".pushframe";
}

/// Whether reading these lines gives the record back.
bool give_back(const PseudoOperations& lines, const Link& link) {
  v3::Recorder recorder;
  for (const auto& [at, text] : lines) {
    CaseLine line(*WordReader(text).next_line());
    if (at >= link.entry.range().size() || !apply_for_version_3(line, recorder, at)) {
      return false;
    }
  }
  const Result<UnwindRecord> record = recorder.record(link.entry.range().size());
  return record && encode(*record) == encode(to_record(link.info));
}

}  // namespace

std::optional<PseudoOperations> pseudo_operations_for_version_3(const Link& link) {
  const v3::Payload payload(link.info.version_3);
  const std::vector<v3::Step> prolog = to_body(payload).prolog;
  PseudoOperations lines;
  for (const v3::Step& step : std::views::reverse(prolog)) {
    lines.emplace(step.at, pseudo_operation_for(step));
  }
  lines.emplace(link.info.prolog_length(), ".endprolog");
  for (const v3::EpilogView& epilog : payload.epilogs()) {
    const uint32_t start = epilog.range_in(link.entry.range()).begin - link.entry.begin;
    lines.emplace(start, epilog.returns_to_parent ? ".beginepilog parent" : ".beginepilog");
    for (const v3::Step step : epilog.steps) {
      lines.emplace(start + step.at, pseudo_operation_for(step));
    }
    lines.emplace(start + epilog.last, ".endepilog");
  }
  return give_back(lines, link) ? std::optional(std::move(lines)) : std::nullopt;
}

}  // namespace unspool
