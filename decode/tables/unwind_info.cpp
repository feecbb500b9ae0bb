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

}  // namespace

std::string describe(const UnwindHeader& header) {
  std::string text = fmt::format("version {}, prolog {:#x}", header.version, header.prolog_size);
  if (header.frame_register != 0) {
    text += fmt::format(", frame {} = rsp+{:#x}", gpr_name(header.frame_register), header.frame_offset);
  }
  text += (header.flags & kFlagExceptionHandler) != 0 ? ", exception handler" : "";
  text += (header.flags & kFlagTerminationHandler) != 0 ? ", termination handler" : "";
  return text + (header.is_chained() ? ", chained" : "");
}

uint32_t UnwindInfo::size() const {
  const size_t trailer = is_chained() ? sizeof(RuntimeFunction) : sizeof(Rva);
  return trailer_offset(codes.size()) + static_cast<uint32_t>(is_chained() || has_handler() ? trailer : 0);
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
  if (version != 1 && version != 2) {
    return fail(version == 3 ? UnwindError::kVersion3 : UnwindError::kBadVersion, rva);
  }
  const size_t code_bytes = bytes[2] * kSlotSize;
  if (bytes.size() < kHeaderSize + code_bytes) {
    return fail(UnwindError::kInfoTruncated, rva);
  }
  codes = bytes.subspan(kHeaderSize, code_bytes);
  if (const std::optional<UnwindError::Kind> problem = find_bad_code(codes)) {
    return fail(*problem, rva);
  }
  if ((is_chained() || has_handler()) && bytes.size() < size()) {
    return fail(UnwindError::kInfoTruncated, rva);
  }
  if (is_chained()) {
    parent = field<RuntimeFunction>(bytes, trailer_offset(codes.size()));
  } else if (has_handler()) {
    handler = field<Rva>(bytes, trailer_offset(codes.size()));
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
  for (const Operation operation : info.operations()) {
    record.operations.push_back(operation);
  }
  return record;
}

std::vector<uint8_t> encode(const UnwindRecord& record) {
  std::vector<uint8_t> bytes = {static_cast<uint8_t>(record.version | (record.flags << 3U)),
                                record.prolog_size, static_cast<uint8_t>(record.slot_count()),
                                static_cast<uint8_t>(record.frame_register | record.frame_offset)};
  for (const Operation& operation : record.operations) {
    encode_operation(operation, bytes);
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
