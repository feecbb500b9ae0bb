#include "decode/tables/unwind_info.h"

#include <fmt/format.h>

namespace unspool {
namespace {

constexpr uint32_t kHeaderSize = 4;
constexpr uint8_t kPushOpcode = 0;
constexpr uint8_t kSmallAllocationOpcode = 2;
constexpr uint8_t kEpilogOpcode = 6;
constexpr uint8_t kEpilogAtEnd = 0x10;

uint32_t trailer_offset(size_t code_bytes) {
  return static_cast<uint32_t>(kHeaderSize + align_up(code_bytes, 4));
}

std::optional<UnwindError::Kind> find_bad_code(Bytes codes) {
  for (size_t offset = 0; offset < codes.size();) {
    const unsigned opcode = codes[offset + 1] & 15U;
    if (opcode == kPushOpcode || opcode == kSmallAllocationOpcode) {
      offset += kSlotSize;
      continue;
    }
    const uint8_t slots = slot_count(codes[offset + 1]);
    if (slots == 0) {
      return UnwindError::kUnknownOpcode;
    }
    offset += slots * kSlotSize;
    if (offset > codes.size()) {
      return UnwindError::kCodeTruncated;
    }
  }
  return std::nullopt;
}

/// The rest of `UnwindInfo::read`, up to the trailer.
[[gnu::noinline]] std::optional<UnwindError::Kind> read_version_3(Bytes record, UnwindInfo& info) {
  const v3::Payload payload(record);
  if (const std::optional<UnwindError::Kind> problem = payload.problem()) {
    return problem;
  }
  info.version_3 = record;
  info.prolog_size_high = (info.flags & v3::kFlagLarge) != 0 ? record[kHeaderSize] : 0;
  info.frame_register = 0;
  info.frame_offset = 0;
  for (const v3::Step step : payload.prolog()) {
    if (step.kind == v3::Step::kSetFrame) {
      info.frame_register = step.reg;
      info.frame_offset = static_cast<uint8_t>(step.value);
      break;
    }
  }
  return std::nullopt;
}

std::vector<uint8_t> encode_codes(const UnwindRecord& record) {
  std::vector<uint8_t> bytes = {static_cast<uint8_t>(record.version | (record.flags << 3U)),
                                record.prolog_size, static_cast<uint8_t>(record.slot_count()),
                                static_cast<uint8_t>(record.frame_register | record.frame_offset)};
  for (const Operation& operation : record.operations) {
    encode_operation(operation, bytes);
  }
  return bytes;
}

}  // namespace

Operation Operations::Iterator::operation_for(const v3::Step& step, bool is_higher_of_pair,
                                              uint32_t prolog_size) {
  const auto at = static_cast<uint8_t>(std::min({step.at + 1U, prolog_size, uint32_t{UINT8_MAX}}));
  switch (step.kind) {
    case v3::Step::kPush:
      return push_operation(at, Gpr{step.reg});
    case v3::Step::kPushPair:
      return push_operation(at, Gpr{is_higher_of_pair ? step.reg : step.second});
    case v3::Step::kAllocate:
      return allocate_operation(at, step.value);
    case v3::Step::kSetFrame:
      return set_frame_operation(at);
    case v3::Step::kSave:
      return save_operation(at, Gpr{step.reg}, step.value);
    case v3::Step::kSaveXmm:
      return save_xmm_operation(at, step.reg, step.value);
    case v3::Step::kMachineFrame:
      break;
  }
  return {.kind = Operation::kMachineFrame,
          .code_offset = step.at == 0 ? uint8_t{0} : at,
          .info = static_cast<uint8_t>(step.value)};
}

std::optional<v3::Step> step_for(const Operation& operation, const UnwindHeader& header) {
  using v3::Step;
  switch (operation.kind) {
    case Operation::kPush:
      return Step{.kind = Step::kPush, .reg = operation.info};
    case Operation::kAllocate:
      return Step{.kind = Step::kAllocate, .value = operation.value};
    case Operation::kSetFrame:
      return Step{.kind = Step::kSetFrame, .reg = header.frame_register, .value = header.frame_offset};
    case Operation::kSave:
      return Step{.kind = Step::kSave, .reg = operation.info, .value = operation.value};
    case Operation::kSaveXmm:
      return Step{.kind = Step::kSaveXmm, .reg = operation.info, .value = operation.value};
    case Operation::kMachineFrame:
      return Step{.kind = Step::kMachineFrame, .value = operation.info};
    default:
      return std::nullopt;
  }
}

std::string describe(const UnwindHeader& header) {
  std::string text = fmt::format("version {}, prolog {:#x}", header.version, header.prolog_length());
  if (header.frame_register != 0) {
    text += fmt::format(", frame {} = rsp+{:#x}", gpr_name(header.frame_register), header.frame_offset);
  }
  text += (header.flags & kFlagExceptionHandler) != 0 ? ", exception handler" : "";
  text += (header.flags & kFlagTerminationHandler) != 0 ? ", termination handler" : "";
  return text + (header.is_chained() ? ", chained" : "");
}

uint32_t UnwindInfo::size() const {
  const size_t trailer = is_chained() ? sizeof(RuntimeFunction) : sizeof(Rva);
  return trailer_offset(version != 3 ? codes.size() : version_3.size() - kHeaderSize) +
         static_cast<uint32_t>(is_chained() || has_handler() ? trailer : 0);
}

UnwindResult<void> UnwindInfo::read(Bytes bytes, Rva address) {
  rva = address;
  if (bytes.size() < kHeaderSize) {
    return fail(bytes.empty() ? UnwindError::kInfoOutOfRange : UnwindError::kInfoTruncated, rva);
  }
  version = bytes[0] & 7U;
  flags = bytes[0] >> 3U;
  prolog_size = bytes[1];
  frame_register = bytes[3] & 15U;
  frame_offset = bytes[3] & 0xf0U;
  if (version == 0 || version > 3) {
    return fail(UnwindError::kBadVersion, rva);
  }
  const size_t code_bytes = bytes[2] * kSlotSize;
  if (bytes.size() < kHeaderSize + code_bytes) {
    return fail(UnwindError::kInfoTruncated, rva);
  }
  codes = bytes.subspan(kHeaderSize, version != 3 ? code_bytes : 0);
  if (const std::optional<UnwindError::Kind> problem =
          version != 3 ? find_bad_code(codes)
                       : read_version_3(bytes.first(kHeaderSize + code_bytes), *this)) {
    return fail(*problem, rva);
  }
  if ((is_chained() || has_handler()) && bytes.size() < size()) {
    return fail(UnwindError::kInfoTruncated, rva);
  }
  if (is_chained()) {
    parent = field<RuntimeFunction>(bytes, trailer_offset(code_bytes));
  } else if (has_handler()) {
    handler = field<Rva>(bytes, trailer_offset(code_bytes));
  }
  return {};
}

UnwindResult<UnwindInfo> parse_unwind_info(Bytes bytes, Rva rva) {
  UnwindInfo info;
  return info.read(bytes, rva).map([&] { return info; });
}

UnwindResult<UnwindInfo> parse_unwind_info(const Module& module, Rva rva) {
  return parse_unwind_info(module.bytes_at(rva), rva);
}

EpilogList::EpilogList(const UnwindInfo& info) {
  size_t size = 0;
  while (info.version == 2 && size < info.codes.size() && (info.codes[size + 1] & 15U) == kEpilogOpcode) {
    size += kSlotSize;
  }
  slots_ = info.codes.first(size);
}

uint32_t EpilogList::distance(size_t slot) const {
  const auto low = field<uint8_t>(slots_, slot * kSlotSize);
  const auto high = field<uint8_t>(slots_, (slot * kSlotSize) + 1);
  if (slot == 0) {
    return (high & kEpilogAtEnd) != 0 ? low : 0;
  }
  return low | ((high & 0xf0U) << 4U);
}

std::vector<Operation> epilog_operations(uint8_t epilog_size, std::vector<uint32_t> distances) {
  const bool at_end = std::erase(distances, epilog_size) > 0;
  std::ranges::sort(distances);
  std::vector<uint8_t> codes = {epilog_size,
                                static_cast<uint8_t>(kEpilogOpcode | (at_end ? kEpilogAtEnd : 0))};
  // Windows skips these slots in pairs, so an odd number is padded with a zero distance.
  if (distances.size() % 2 == 0) {
    distances.push_back(0);
  }
  for (const uint32_t distance : distances) {
    codes.push_back(static_cast<uint8_t>(distance));
    codes.push_back(static_cast<uint8_t>(kEpilogOpcode | ((distance >> 4U) & 0xf0U)));
  }
  std::vector<Operation> operations;
  for (const Operation operation : Operations(codes)) {
    operations.push_back(operation);
  }
  return operations;
}

size_t UnwindRecord::slot_count() const {
  size_t slots = 0;
  for (const Operation& operation : operations) {
    slots += operation.slots;
  }
  return slots;
}

UnwindRecord to_record(const UnwindInfo& info) {
  UnwindRecord record{info, {}};
  if (info.version == 3) {
    record.body = v3::to_body(v3::Payload(info.version_3));
    return record;
  }
  for (const Operation operation : info.operations()) {
    record.operations.push_back(operation);
  }
  return record;
}

UnwindRecord version_3_record(v3::Body body, uint32_t prolog_size) {
  UnwindRecord record;
  record.version = 3;
  record.prolog_size = static_cast<uint8_t>(prolog_size);
  record.prolog_size_high = static_cast<uint8_t>(prolog_size >> 8U);
  record.body = std::move(body);
  return record;
}

std::vector<uint8_t> encode(const UnwindRecord& record) {
  std::vector<uint8_t> bytes =
      record.body
          ? v3::encode(*record.body, record.flags, record.prolog_length()).value_or(std::vector<uint8_t>())
          : encode_codes(record);
  if (bytes.empty()) {
    return bytes;
  }
  bytes.resize(align_up(bytes.size(), 4));
  if (record.is_chained()) {
    append(bytes, record.parent);
  } else if (record.has_handler()) {
    append(bytes, record.handler);
  }
  return bytes;
}

}  // namespace unspool
