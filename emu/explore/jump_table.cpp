#include "emu/explore/jump_table.h"

namespace unspool {
namespace {

constexpr uint64_t kMostEntries = 1U << 16U;

enum class Entry : uint8_t { kArm, kDoubtfulArm, kUnused, kNoArm };

class TableReader {
 public:
  TableReader(const FunctionIndex& index, const CodeMap& code, Rva jump, const Table& table,
              uint64_t first_target)
      : index_(index),
        module_(index.module()),
        code_(code),
        jump_(jump),
        table_(table),
        base_(first_target - entry_at(table.start)) {
    if (!table_.count && code_.in_parts(table_.start)) {
      table_.start = start_of_inline_table();
    }
  }

  JumpTable read() const {
    const Rva limit = std::min(index_.next_reference(table_.start), code_.next_array(table_.start));
    const size_t size = head(module_.bytes_at(table_.start), limit - table_.start).size();
    const uint64_t count = std::min<uint64_t>(size / table_.entry_size, kMostEntries);
    JumpTable result;
    result.extent = {table_.start, table_.start};
    for (uint64_t number = 0; number < count; ++number) {
      const std::optional<Rva> target = target_at(result.extent.end);
      const Entry kind = target ? classify(*target, number) : Entry::kNoArm;
      if (kind == Entry::kNoArm) {
        break;
      }
      if (target && kind != Entry::kUnused) {
        (kind == Entry::kArm ? result.targets : result.doubtful_targets).push_back(*target);
      }
      result.extent.end += table_.entry_size;
    }
    // MSVC indexes an inline table from -1 where it needs no range check, as for a std::variant.
    const Rva before = table_.start - table_.entry_size;
    if (const std::optional<Rva> arm = table_.count ? std::nullopt : inline_arm_at(before)) {
      result.doubtful_targets.push_back(*arm);
      result.extent.begin = before;
    }
    for (std::vector<Rva>* targets : {&result.targets, &result.doubtful_targets}) {
      std::ranges::sort(*targets);
      targets->erase(std::unique(targets->begin(), targets->end()), targets->end());
    }
    return result;
  }

 private:
  uint64_t entry_at(Rva rva) const {
    const Bytes bytes = module_.bytes_at(rva);
    return table_.entry_size == 8 ? field<uint64_t>(bytes, 0) : field<uint32_t>(bytes, 0);
  }

  /// Four-byte entries wrap around, so it does not matter whether the code extends their sign.
  std::optional<Rva> target_at(Rva rva) const {
    const uint64_t address = base_ + entry_at(rva);
    return table_.entry_size == 8 ? module_.to_rva(address) : static_cast<Rva>(address - module_.image_base);
  }

  /// The target of an entry among the code, if it is an earlier instruction of the function.
  std::optional<Rva> inline_arm_at(Rva rva) const {
    const std::optional<Rva> target = code_.in_parts(rva) ? target_at(rva) : std::nullopt;
    const Site* site = target && *target < rva ? code_.find(*target) : nullptr;
    return site != nullptr && site->is_swept ? target : std::nullopt;
  }

  /// MSVC folds a small lowest case into the displacement, which then points at the code before the table.
  Rva start_of_inline_table() const {
    constexpr Rva kHighestFoldedCase = 64;
    if (const std::optional<Rva> first = target_at(table_.start);
        first && classify(*first, 0) != Entry::kNoArm) {
      return table_.start;
    }
    for (Rva lowest = 1; lowest <= kHighestFoldedCase; ++lowest) {
      if (const Rva start = table_.start + (lowest * table_.entry_size); inline_arm_at(start)) {
        return start;
      }
    }
    return table_.start;
  }

  Entry classify(Rva target, uint64_t number) const {
    const bool in_bounds = table_.count && number < *table_.count;
    const bool in_table =
        target >= table_.start && target < table_.start + ((number + 1) * table_.entry_size);
    if (in_table) {
      // Clang points cases that cannot happen at the end of the code, where the table may start.
      return target == table_.start && in_bounds ? Entry::kUnused : Entry::kNoArm;
    }
    if (target == 0) {
      // MSVC leaves the RVA of a case that cannot happen at zero.
      return Entry::kUnused;
    }
    if (code_.in_parts(target)) {
      const Site* site = code_.find(target);
      const bool starts_instruction = site != nullptr && site->is_swept;
      if (in_bounds || (starts_instruction && !table_.count)) {
        return Entry::kArm;
      }
      return starts_instruction ? Entry::kDoubtfulArm : Entry::kNoArm;
    }
    if (code_.in_parts(target - 1)) {
      return Entry::kUnused;
    }
    if (!may_be_arm_elsewhere(target)) {
      return Entry::kNoArm;
    }
    return in_bounds ? Entry::kArm : Entry::kDoubtfulArm;
  }

  /// In a cold part or, for a function that has no entry, anywhere around it.
  bool may_be_arm_elsewhere(Rva target) const {
    if (const Function* owner = index_.owner(target)) {
      const bool frameless = owner->primary && owner->primary->info.codes.empty();
      return owner->evidence == Function::kColdPart || (frameless && table_.count) ||
             (!code_.has_parts() && owner == index_.owner(jump_));
    }
    return !code_.has_parts() && index_.gap_around(jump_).contains(target) && !index_.starts_function(target);
  }

  const FunctionIndex& index_;
  const Module& module_;
  const CodeMap& code_;
  Rva jump_;
  Table table_;
  /// What the code adds to an entry.
  uint64_t base_;
};

}  // namespace

JumpTable read_jump_table(const FunctionIndex& index, const CodeMap& code, Rva jump, const Table& table,
                          uint64_t first_target) {
  return TableReader(index, code, jump, table, first_target).read();
}

}  // namespace unspool
