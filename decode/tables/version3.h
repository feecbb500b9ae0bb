// The payload of a version 3 record: views that allocate nothing, and an owning form to edit and encode.
#pragma once

#include <string>

#include "decode/bytes.h"
#include "decode/registers.h"
#include "decode/tables/unwind_error.h"

namespace unspool::v3 {

/// In the header's flags: the prolog's size and offsets have 16 bits.
inline constexpr uint8_t kFlagLarge = 8;
inline constexpr size_t kMostSteps = 31;
inline constexpr size_t kMostEpilogs = 7;

/// One operation. In an epilog too it is named after what the prolog did.
struct Step {
  enum Kind : uint8_t { kPush, kPushPair, kAllocate, kSetFrame, kSave, kSaveXmm, kMachineFrame };

  Kind kind = kPush;
  /// Of a pair, the one that is pushed first, and so lies higher.
  uint8_t reg = 0;
  uint8_t second = 0;
  /// The size allocated, the offset of a save or of the frame register, or the type of a machine frame.
  uint32_t value = 0;
  /// Where its instruction starts, from the start of the fragment or of the epilog.
  uint16_t at = 0;
  /// The bytes of its encoding. Zero, or a size that cannot hold it, stands for the shortest.
  uint8_t size = 0;

  /// How far it lowers RSP.
  uint32_t depth() const;
  uint8_t shortest_size() const;
  bool operator==(const Step&) const = default;
};

/// Such as "PUSH2 rsi, rdi".
std::string describe(const Step& step);

/// The operations of a prolog or an epilog, in the order in which they are undone. It is its own iterator.
class Steps {
 public:
  Steps() = default;
  Steps(Bytes pool, Bytes offsets, bool is_large) : pool_(pool), offsets_(offsets), is_large_(is_large) {}

  bool empty() const { return offsets_.empty(); }
  /// Why the pool does not hold them, if it does not. Only sound steps may be read.
  std::optional<UnwindError::Kind> problem() const;

  Steps begin() const { return *this; }
  static std::default_sentinel_t end() { return {}; }
  Step operator*() const;
  Steps& operator++();
  bool operator==(std::default_sentinel_t /*end*/) const { return empty(); }

 private:
  Bytes pool_;
  Bytes offsets_;
  bool is_large_ = false;
};

struct EpilogHead {
  /// Where it starts: from the fragment's end if that of the record's first epilog is negative, and
  /// otherwise from its start.
  int32_t position = 0;
  /// Where its return or jump starts, from its own start.
  uint16_t last = 0;
  /// It takes down only what its fragment has built.
  bool returns_to_parent = false;
  /// Its offsets have 16 bits. They also get them if they need them.
  bool is_large = false;

  bool operator==(const EpilogHead&) const = default;
};

struct EpilogView : EpilogHead {
  Steps steps;
  bool counts_from_end = false;
  /// Its descriptor has only a position, and takes the rest from an earlier one.
  bool inherits = false;
  /// The low three bits of its own descriptor.
  uint8_t flags = 0;

  /// From its first instruction to the first byte of its last.
  Range range_in(Range fragment) const;
};

/// A parsed payload.
class Payload {
 public:
  /// `record` starts with the header, and ends with the payload.
  explicit Payload(Bytes record);

  /// Nothing else may be asked if there is one.
  std::optional<UnwindError::Kind> problem() const;
  const Steps& prolog() const { return prolog_; }
  std::span<const EpilogView> epilogs() const { return std::span(epilogs_).first(epilog_count_); }
  /// The first epilog that covers `rva`, or null.
  const EpilogView* epilog_at(Range fragment, Rva rva) const;

 private:
  Steps prolog_;
  std::array<EpilogView, kMostEpilogs> epilogs_;
  size_t epilog_count_ = 0;
  std::optional<UnwindError::Kind> problem_;
};

struct Epilog : EpilogHead {
  /// In the order of execution.
  std::vector<Step> steps;

  bool operator==(const Epilog&) const = default;
};

struct Body {
  /// Last executed first.
  std::vector<Step> prolog;
  /// Each has at least one step. They go away from the end of the fragment that they count from.
  std::vector<Epilog> epilogs;

  bool operator==(const Body&) const = default;
};

Body to_body(const Payload& payload);

/// A line for each operation and each epilog of the record for `fragment`.
std::vector<std::string> describe_payload(const Payload& payload, Range fragment);

/// The header and the payload. Epilogs share operations, and inherit, wherever they can.
/// Nothing if the format's counts, positions and 510 bytes cannot hold it.
std::optional<std::vector<uint8_t>> encode(const Body& body, uint8_t flags, uint32_t prolog_size);

}  // namespace unspool::v3
