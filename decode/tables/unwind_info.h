// UNWIND_INFO: a validated view that allocates nothing, and an owning record to edit and encode.
#pragma once

#include <optional>
#include <vector>

#include "decode/image/module.h"
#include "decode/tables/operation.h"
#include "decode/tables/unwind_error.h"

namespace unspool {

inline constexpr uint8_t kFlagExceptionHandler = 1;
inline constexpr uint8_t kFlagTerminationHandler = 2;
inline constexpr uint8_t kFlagAnyHandler = kFlagExceptionHandler | kFlagTerminationHandler;
inline constexpr uint8_t kFlagChained = 4;

/// Everything in a record but its codes.
struct UnwindHeader {
  uint8_t version = 1;
  uint8_t flags = 0;
  uint8_t prolog_size = 0;
  /// Zero for none.
  uint8_t frame_register = 0;
  /// In bytes: a multiple of 16 up to 240.
  uint8_t frame_offset = 0;
  /// Meaningful if `has_handler()`.
  Rva handler = 0;
  /// Meaningful if `is_chained()`.
  RuntimeFunction parent;

  bool is_chained() const { return (flags & kFlagChained) != 0; }
  bool has_handler() const { return !is_chained() && (flags & kFlagAnyHandler) != 0; }
  bool operator==(const UnwindHeader&) const = default;
};

/// Such as "version 1, prolog 0x5, frame rbp = rsp+0x20, chained".
std::string describe(const UnwindHeader& header);

/// The operations in a validated array of codes, last-executed first.
class Operations {
 public:
  class Iterator {
   public:
    explicit Iterator(Bytes rest) : rest_(rest) {}
    Operation operator*() const { return decode_operation(rest_); }
    Iterator& operator++() {
      rest_ = rest_.subspan(slot_count(rest_[1]) * kSlotSize);
      return *this;
    }
    bool operator==(std::default_sentinel_t /*end*/) const { return rest_.empty(); }

   private:
    Bytes rest_;
  };

  explicit Operations(Bytes codes) : codes_(codes) {}
  Iterator begin() const { return Iterator(codes_); }
  static std::default_sentinel_t end() { return {}; }

 private:
  Bytes codes_;
};

struct UnwindInfo : UnwindHeader {
  Rva rva = 0;
  /// The counted slots, without padding.
  Bytes codes;

  /// `parse_unwind_info` into a fresh object, for the unwinder: a copy costs as much as the parse.
  UnwindResult<void> read(Bytes bytes, Rva address);

  Operations operations() const { return Operations(codes); }
  /// The encoded size, up to where handler data would start.
  uint32_t size() const;
  Rva handler_data() const { return rva + size(); }
};

/// Parses the record at the start of `bytes`. Version 3 is recognised, and refused as `kVersion3`.
UnwindResult<UnwindInfo> parse_unwind_info(Bytes bytes, Rva rva);
UnwindResult<UnwindInfo> parse_unwind_info(const Module& module, Rva rva);

/// Where version 2 says that the entry's epilogs are. Each starts after the stack is released.
class EpilogList {
 public:
  explicit EpilogList(const UnwindInfo& info);

  /// The size that all epilogs share.
  uint8_t epilog_size() const { return field<uint8_t>(slots_, 0); }
  size_t slot_count() const { return slots_.size() / kSlotSize; }
  /// How far before the entry's end the slot's epilog starts; zero if the slot names none.
  uint32_t distance(size_t slot) const;

 private:
  Bytes slots_;
};

/// The codes that list epilogs of one size at the given distances (1 to 0xfff) from the entry's end.
std::vector<Operation> epilog_operations(uint8_t epilog_size, std::vector<uint32_t> distances);

struct UnwindRecord : UnwindHeader {
  /// In array order: last-executed first.
  std::vector<Operation> operations;

  size_t slot_count() const;
  bool operator==(const UnwindRecord&) const = default;
};

UnwindRecord to_record(const UnwindInfo& info);

/// The bytes up to where handler data would start. The record must have at most 255 slots.
std::vector<uint8_t> encode(const UnwindRecord& record);

}  // namespace unspool
