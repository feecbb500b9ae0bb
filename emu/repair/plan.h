// What a function's tables are to say, in terms that are free of any encoding.
#pragma once

#include "decode/tables/chain.h"
#include "emu/explore/register_set.h"

namespace unspool::repair {

/// What one directive of an assembler says.
struct Step {
  enum Kind : uint8_t { kPush, kAllocate, kSetFrame, kSave, kSaveXmm, kMachineFrame };

  Kind kind = kPush;
  uint8_t reg = 0;
  /// The size allocated, the offset of a save, or the bytes below a machine frame.
  uint32_t amount = 0;
  /// It applies from this many bytes into the entry.
  uint32_t at = 0;

  bool operator==(const Step&) const = default;
};

/// Saves count from this register less the offset, and a `kSetFrame` puts RSP there.
struct FrameBase {
  Gpr reg = kRbp;
  uint32_t offset = 0;

  bool operator==(const FrameBase&) const = default;
};

inline constexpr uint32_t kLargestFrameOffset = 240;
inline constexpr uint32_t kLongestProlog = 255;
inline constexpr int64_t kLargestAllocation = 0xffff'fff8;
inline constexpr int64_t kLargestFrame = 4 * kLargestAllocation;

struct Record {
  /// In the order in which a prolog would take them.
  std::vector<Step> steps;
  std::optional<FrameBase> base;
  uint32_t prolog_size = 0;
  /// Otherwise nothing in its code is taken for an epilog, not even a jump that looks like a tail call.
  bool has_epilogs = true;
  /// Only for version 3, with their positions from the entry.
  std::vector<v3::Epilog> epilogs;

  bool operator==(const Record&) const = default;
};

/// A frame other than that of the primary record's own row.
struct Fragment {
  /// The first is undone first.
  std::vector<Record> records;
  /// The primary's steps are undone after these. Otherwise these describe the whole frame.
  bool extends_primary = false;

  bool operator==(const Fragment&) const = default;
};

/// One row.
struct Piece {
  Range range;
  /// Nothing for the primary's own row.
  std::optional<Fragment> fragment;
};

/// From the plainest to the one that fewest unwinders take.
enum class Shape : uint8_t { kOneRecord, kChainedSaves, kFragments };

struct Plan {
  Rva entry = 0;
  bool is_interrupt = false;
  Record primary;
  /// By address.
  std::vector<Piece> pieces;
  /// The old primary record, if it names a handler. The handler's data follows it, and has no length by which
  /// it could be moved, so the new record takes its place.
  std::optional<UnwindInfo> handler;
  /// That handler counts from the start of the row that it is given, so every row must lead to the entry.
  bool counts_from_entry = false;
  bool is_version_3 = false;

  Shape form() const;
};

/// The steps of a record that exists. Nothing if no plan could say the same.
std::optional<Record> record_from(const UnwindInfo& info);

}  // namespace unspool::repair
