#include "decode/tables/description.h"

namespace unspool {
namespace {

void add_operation(const Operation& operation, Description& description) {
  switch (operation.kind) {
    case Operation::kPush:
      description.pushed |= 1U << operation.info;
      ++description.push_count;
      break;
    case Operation::kAllocate:
      description.allocated += operation.value;
      break;
    case Operation::kSetFrame:
      description.frame_register_from = operation.code_offset;
      break;
    case Operation::kSave:
      description.saved |= 1U << operation.info;
      break;
    case Operation::kSaveXmm:
      description.xmms_saved |= static_cast<uint16_t>(1U << operation.info);
      break;
    case Operation::kMachineFrame:
      description.machine_frame = {operation.code_offset, operation.info != 0};
      break;
    case Operation::kEpilogPair:
    case Operation::kSpare:
      break;
  }
}

void leave_out(Range epilog, Rva rva, Range& range) {
  if (epilog.begin > rva) {
    range.end = std::min(range.end, epilog.begin);
  } else {
    range.begin = std::max(range.begin, epilog.end);
  }
}

void leave_out_listed_epilogs(const Link& link, Rva rva, Range& range) {
  if (link.info.version == 3) {
    const v3::Payload payload(link.info.version_3);
    for (const v3::EpilogView& epilog : payload.epilogs()) {
      leave_out(epilog.range_in(link.entry.range()), rva, range);
    }
  }
  const EpilogList list(link.info);
  for (size_t slot = 0; slot < list.slot_count(); ++slot) {
    const Rva start = link.entry.end - list.distance(slot);
    leave_out({start, start + list.epilog_size()}, rva, range);
  }
}

/// It does not if the first thing that is read from the stack is found through a frame register.
bool depends_on_rsp(const Module& module, const RuntimeFunction& row) {
  const UnwindResult<Link> link = first_link(module, row);
  if (!link || link->info.frame_register == 0 || link->info.version == 3) {
    return true;
  }
  for (const Operation operation : link->info.operations()) {
    if (operation.kind == Operation::kSetFrame || operation.kind == Operation::kPush ||
        operation.kind == Operation::kMachineFrame) {
      return operation.kind != Operation::kSetFrame;
    }
  }
  return true;
}

}  // namespace

Description describe_record(const UnwindInfo& info) {
  Description description{.prolog_size = info.prolog_length(),
                          .complete_from = info.prolog_length(),
                          .frame_offset = info.frame_offset,
                          .is_empty = info.operations().begin() == Operations::end(),
                          .lists_epilogs = info.version != 1,
                          .describes_epilogs = info.version == 3};
  if (info.frame_register != 0) {
    description.frame_register = Gpr{info.frame_register};
    description.frame_register_from = info.is_chained() ? std::optional(0U) : std::nullopt;
  }
  uint32_t earliest = UINT32_MAX;
  for (const Operation operation : info.operations()) {
    add_operation(operation, description);
    if (operation.kind != Operation::kEpilogPair) {
      description.complete_from = std::max<uint32_t>(description.complete_from, operation.code_offset);
      earliest = operation.kind != Operation::kMachineFrame
                     ? std::min<uint32_t>(earliest, operation.code_offset)
                     : earliest;
    }
  }
  if (description.machine_frame) {
    description.machine_frame->has_more = earliest <= description.machine_frame->offset;
  }
  description.starts_with_frame = earliest == 0 && !description.machine_frame;
  return description;
}

SteadyStretch steady_stretch(const Module& module, const RuntimeFunction& row, Rva rva) {
  SteadyStretch stretch{row.range(), depends_on_rsp(module, row) ? 1U << kRsp : 0};
  GprSet restored = 0;
  for (UnwindResult<Link> link = first_link(module, row); link; link = parent_link(module, *link)) {
    if (link->depth == 0) {
      leave_out_listed_epilogs(*link, rva, stretch.range);
    }
    Rva complete = link->entry.begin + link->info.prolog_length();
    stretch.bases |= link->info.frame_register != 0 ? 1U << link->info.frame_register : 0;
    for (const Operation operation : link->info.operations()) {
      if (operation.kind == Operation::kSetFrame) {
        stretch.bases |= 1U << link->info.frame_register;
      }
      // An address that comes out of the stack depends on more than registers.
      if (operation.kind == Operation::kSetFrame && (restored >> link->info.frame_register & 1U) != 0) {
        return {};
      }
      restored |=
          operation.kind == Operation::kPush || operation.kind == Operation::kSave ? 1U << operation.info : 0;
      complete =
          std::max(complete, link->entry.begin +
                                 (operation.kind != Operation::kEpilogPair ? operation.code_offset : 0));
    }
    if (link->entry.begin > rva) {
      stretch.range.end = std::min(stretch.range.end, link->entry.begin);
    } else {
      stretch.range.begin = std::max(stretch.range.begin, complete);
    }
    if (!link->info.is_chained()) {
      return (restored >> kRsp & 1U) == 0 ? stretch : SteadyStretch{};
    }
  }
  return {};
}

}  // namespace unspool
