#include "emu/explore/jump_table.h"

namespace unspool {
namespace {

constexpr uint64_t kMostEntries = 1U << 16U;

enum class Entry : uint8_t { kArm, kDoubtfulArm, kUnused, kNoArm };

class TableReader {
 public:
  TableReader(const FunctionIndex& index, const CodeMap& code, Rva jump, const Table& table)
      : index_(index), code_(code), jump_(jump), table_(table) {}

  JumpTable read(uint64_t first_target) const {
    const Module& module = index_.module();
    const Rva limit = std::min(index_.next_reference(table_.start), code_.end_of_data(table_.start));
    const Bytes entries = head(module.bytes_at(table_.start), limit - table_.start);
    const uint64_t count = std::min<uint64_t>(entries.size() / table_.entry_size, kMostEntries);
    JumpTable result;
    result.extent = {table_.start, table_.start};
    for (uint64_t number = 0; number < count; ++number) {
      const std::optional<Rva> target =
          module.to_rva(first_target - entry(entries, 0) + entry(entries, number));
      const Entry kind = target ? classify(*target, number) : Entry::kNoArm;
      if (kind == Entry::kNoArm) {
        break;
      }
      if (target && kind != Entry::kUnused) {
        (kind == Entry::kArm ? result.targets : result.doubtful_targets).push_back(*target);
      }
      result.extent.end += table_.entry_size;
    }
    if (const std::optional<Rva> arm = arm_before_start(first_target - entry(entries, 0))) {
      result.doubtful_targets.push_back(*arm);
      result.extent.begin -= table_.entry_size;
    }
    for (std::vector<Rva>* targets : {&result.targets, &result.doubtful_targets}) {
      std::ranges::sort(*targets);
      targets->erase(std::unique(targets->begin(), targets->end()), targets->end());
    }
    return result;
  }

 private:
  uint64_t entry(Bytes entries, uint64_t number) const {
    return table_.entry_size == 8 ? field<uint64_t>(entries, number * 8)
                                  : static_cast<uint64_t>(int64_t{field<int32_t>(entries, number * 4)});
  }

  /// MSVC indexes an inline table from -1 where it needs no range check, as for a std::variant.
  std::optional<Rva> arm_before_start(uint64_t base) const {
    const Rva before = table_.start - table_.entry_size;
    if (table_.count || !code_.in_parts(before)) {
      return std::nullopt;
    }
    const std::optional<Rva> target =
        index_.module().to_rva(base + entry(index_.module().bytes_at(before), 0));
    const Site* site = target && *target < before ? code_.find(*target) : nullptr;
    return site != nullptr && site->is_swept ? target : std::nullopt;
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
  const CodeMap& code_;
  Rva jump_;
  const Table& table_;
};

}  // namespace

JumpTable read_jump_table(const FunctionIndex& index, const CodeMap& code, Rva jump, const Table& table,
                          uint64_t first_target) {
  return TableReader(index, code, jump, table).read(first_target);
}

}  // namespace unspool
