// UNWIND_INFO: a validated view that allocates nothing, and an owning record to edit and encode.
#pragma once

#include <optional>
#include <vector>

#include "decode/image/module.h"
#include "decode/tables/operation.h"
#include "decode/tables/unwind_error.h"
#include "decode/tables/version3.h"

namespace unspool {

inline constexpr uint8_t kFlagExceptionHandler = 1;
inline constexpr uint8_t kFlagTerminationHandler = 2;
inline constexpr uint8_t kFlagAnyHandler = kFlagExceptionHandler | kFlagTerminationHandler;
inline constexpr uint8_t kFlagChained = 4;

/// Everything in a record but its codes.
struct UnwindHeader {
  uint8_t version = 1;
  uint8_t flags = 0;
  /// The low byte of `prolog_length()`, which is all of it before version 3.
  uint8_t prolog_size = 0;
  /// Zero for none. Version 3 has no such field, so there it is taken from the prolog's operations.
  uint8_t frame_register = 0;
  /// In bytes: a multiple of 16 up to 240.
  uint8_t frame_offset = 0;
  /// Meaningful if `has_handler()`.
  Rva handler = 0;
  /// Meaningful if `is_chained()`.
  RuntimeFunction parent;
  uint8_t prolog_size_high = 0;

  uint32_t prolog_length() const { return prolog_size | (uint32_t{prolog_size_high} << 8U); }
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
    Iterator(Bytes rest, v3::Steps steps, uint32_t prolog_size)
        : rest_(rest), steps_(steps), prolog_size_(prolog_size) {}

    Operation operator*() const {
      return !rest_.empty() ? decode_operation(rest_) : operation_for(*steps_, is_in_pair_, prolog_size_);
    }
    Iterator& operator++() {
      if (!rest_.empty()) {
        rest_ = rest_.subspan(slot_count(rest_[1]) * kSlotSize);
      } else {
        is_in_pair_ = !is_in_pair_ && (*steps_).kind == v3::Step::kPushPair;
        steps_ = is_in_pair_ ? steps_ : ++steps_.begin();
      }
      return *this;
    }
    bool operator==(std::default_sentinel_t /*end*/) const { return rest_.empty() && steps_.empty(); }

   private:
    static Operation operation_for(const v3::Step& step, bool is_higher_of_pair, uint32_t prolog_size);

    Bytes rest_;
    v3::Steps steps_;
    uint32_t prolog_size_ = 0;
    bool is_in_pair_ = false;
  };

  explicit Operations(Bytes codes) : first_(codes) {}
  /// A version 3 prolog in the terms of version 1: a pair is two pushes, and an operation applies from the
  /// byte after its instruction's first. An offset above 255 is given as 255.
  Operations(v3::Steps steps, uint32_t prolog_size) : first_({}, steps, prolog_size) {}

  Iterator begin() const { return first_; }
  static std::default_sentinel_t end() { return {}; }

 private:
  Iterator first_;
};

struct UnwindInfo : UnwindHeader {
  Rva rva = 0;
  /// The counted slots, without padding. Version 3 has none.
  Bytes codes;
  /// The header and the payload of a version 3 record, for `v3::Payload`. Empty for the other versions.
  Bytes version_3;

  /// `parse_unwind_info` into a fresh object, for the unwinder: a copy costs as much as the parse.
  UnwindResult<void> read(Bytes bytes, Rva address);

  Operations operations() const {
    return version != 3 ? Operations(codes) : Operations(v3::Payload(version_3).prolog(), prolog_length());
  }
  /// The encoded size, up to where handler data would start.
  uint32_t size() const;
  Rva handler_data() const { return rva + size(); }
};

/// Parses the record at the start of `bytes`.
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
  /// What a version 3 record has in their place.
  std::optional<v3::Body> body;

  size_t slot_count() const;
  bool operator==(const UnwindRecord&) const = default;
};

UnwindRecord to_record(const UnwindInfo& info);
UnwindRecord version_3_record(v3::Body body, uint32_t prolog_size);

/// An operation of a record with this header as a step at offset zero. Nothing if it describes no frame.
std::optional<v3::Step> step_for(const Operation& operation, const UnwindHeader& header);

/// The bytes up to where handler data would start. The record must have at most 255 slots.
/// A version 3 body that the format cannot hold gives no bytes.
std::vector<uint8_t> encode(const UnwindRecord& record);

}  // namespace unspool
