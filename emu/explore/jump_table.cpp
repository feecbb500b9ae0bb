#include "emu/explore/jump_table.h"

#include "emu/explore/ledger.h"

namespace unspool {
namespace {

/// The entries of an array in the image, as a value reads them.
class Array {
 public:
  Array(const Module& module, const Symbols& symbols, const Value& value)
      : module_(module), value_(value), entry_(symbols.meaning(value)) {}

  const Meaning& entry() const { return entry_; }
  /// The address that the entries count from.
  std::optional<Rva> origin() const { return module_.to_rva(value_.offset); }

  Rva address(int64_t index) const {
    return static_cast<Rva>(wrapping_add(entry_.first.offset, wrapping_multiply(index, entry_.stride)) -
                            module_.image_base);
  }

  Range extent(Interval indexes) const {
    const Rva one = address(indexes.low);
    const Rva other = address(indexes.high);
    return {std::min(one, other), std::max(one, other) + entry_.size};
  }

  /// Nothing unless the entry is in the section of entry zero.
  std::optional<int64_t> value_at(int64_t index) const {
    const std::optional<Bytes> bytes = slice(module_.bytes_at(address(index)), 0, entry_.size);
    if (!bytes || module_.section_at(address(index)) != module_.section_at(address(0))) {
      return std::nullopt;
    }
    int64_t bits = 0;
    std::memcpy(&bits, bytes->data(), bytes->size());
    return wrapping_add(value_.offset, wrapping_multiply(value_.view.of(bits), value_.scale));
  }

 private:
  const Module& module_;
  Value value_;
  Meaning entry_;
};

class TableReader {
 public:
  TableReader(const FunctionIndex& index, Parts& parts, const Symbols& symbols, Rva jump, const Value& target)
      : index_(index),
        module_(index.module()),
        parts_(parts),
        symbols_(symbols),
        jump_(jump),
        array_(module_, symbols, target) {}

  JumpTable read() && {
    if (!read_checked()) {
      table_.targets.clear();
      read_unchecked();
    }
    sort_unique(table_.targets);
    return std::move(table_);
  }

 private:
  enum class Entry : uint8_t {
    kArm,
    /// Code, but in another function.
    kElsewhere,
    /// Stands for a case that cannot happen.
    kUnused,
    kNoCode,
  };

  /// The values that the index can have, if the code shows them.
  std::optional<std::vector<int64_t>> checked_indexes() {
    const Meaning& entry = array_.entry();
    const Value& index = entry.second;
    std::vector<int64_t> numbers;
    if (symbols_.meaning(index).kind == Meaning::kTableEntry && read_first_level(index, numbers)) {
      return numbers;
    }
    if (!entry.is_checked || entry.indexes.width() >= kMostArms) {
      return std::nullopt;
    }
    const std::vector<Value> choices = symbols_.alternatives(index);
    const bool are_known = std::ranges::all_of(choices, &Value::is_known_number);
    numbers.clear();
    for (uint64_t step = 0; step <= entry.indexes.width(); ++step) {
      const Value number = Value::number(wrapping_add(entry.indexes.low, static_cast<int64_t>(step)));
      const bool is_on_step = wrapping_subtract(number.offset, index.offset) % index.scale == 0;
      if (are_known ? std::ranges::count(choices, number) > 0 : is_on_step) {
        numbers.push_back(number.offset);
      }
    }
    return numbers;
  }

  /// MSVC maps a sparse switch's cases to its arms with a table of bytes.
  bool read_first_level(const Value& index, std::vector<int64_t>& numbers) {
    const Array first(module_, symbols_, index);
    const Interval cases = first.entry().indexes;
    if (!first.entry().is_checked || cases.width() >= kMostArms) {
      table_.indexes = {first.address(0), first.address(0)};
      return false;
    }
    table_.indexes = first.extent(cases);
    for (uint64_t step = 0; step <= cases.width(); ++step) {
      const std::optional<int64_t> number =
          first.value_at(wrapping_add(cases.low, static_cast<int64_t>(step)));
      if (!number) {
        return false;
      }
      if (array_.entry().indexes.contains(*number)) {
        numbers.push_back(*number);
      }
    }
    sort_unique(numbers);
    return true;
  }

  /// An earlier comparison may have had another purpose, so the bound must fit the table to be believed.
  bool read_checked() {
    const std::optional<std::vector<int64_t>> indexes = checked_indexes();
    if (!indexes || indexes->empty()) {
      return false;
    }
    table_.extent = array_.extent({indexes->front(), indexes->back()});
    const bool crosses_other_data = index_.next_reference(table_.extent.begin) < table_.extent.end;
    for (const int64_t index : *indexes) {
      const Entry kind = classify(index, crosses_other_data);
      if (kind == Entry::kNoCode || (kind == Entry::kElsewhere && crosses_other_data)) {
        return false;
      }
      if (kind != Entry::kUnused) {
        table_.targets.push_back(target_at(index));
      }
    }
    table_.is_checked = true;
    return true;
  }

  /// MSVC folds a small lowest case into the displacement, which then points ahead of the table.
  int64_t first_index() {
    constexpr int64_t kHighestFoldedCase = 256;
    const int64_t lowest = std::max<int64_t>(array_.entry().indexes.low, 0);
    for (int64_t index = lowest; index <= kHighestFoldedCase && parts_.contains(array_.address(index));
         ++index) {
      if (classify(index, true) == Entry::kArm) {
        return index;
      }
    }
    return lowest;
  }

  void read_unchecked() {
    const Interval allowed = array_.entry().indexes;
    const int64_t first = first_index();
    const Rva start = array_.address(first);
    const Rva next_array = parts_.next_array(start);
    const Rva limit = std::min({index_.next_reference(start), index_.next_narrow_array(start), next_array});
    int64_t index = first;
    int64_t last_arm = first - 1;
    for (; allowed.contains(index) && array_.address(index) < limit &&
           static_cast<uint64_t>(index - first) < kMostArms;
         ++index) {
      const Entry kind = classify(index, true);
      if ((kind != Entry::kArm && kind != Entry::kUnused) || is_in_other_routine(index, first)) {
        break;
      }
      last_arm = index;
      if (kind == Entry::kArm && index != first && array_.address(index + 1) == next_array) {
        table_.last = {array_.address(index), target_at(index)};
      } else if (kind == Entry::kArm) {
        table_.targets.push_back(target_at(index));
      }
    }
    table_.is_too_long = static_cast<uint64_t>(index - first) == kMostArms && allowed.contains(index) &&
                         array_.address(index) < limit && classify(index, true) == Entry::kArm;
    table_.is_checked = first == allowed.low && last_arm == allowed.high && !table_.last;
    table_.extent = last_arm >= first ? array_.extent({first, last_arm}) : Range{};
    add_suspects(first - 1, -1);
    add_suspects(last_arm + 1, 1);
    const bool may_count_from_minus_one =
        first == 0 && allowed.low < 0 && parts_.contains(array_.address(-1));
    if (may_count_from_minus_one && classify(-1, true) == Entry::kArm) {
      table_.before = {array_.address(-1), target_at(-1)};
    }
  }

  /// Hand-written tables lie side by side, and where there are no entries only names part their routines.
  bool is_in_other_routine(int64_t index, int64_t first) const {
    const auto routine_of = [this](int64_t one) { return index_.next_named_entry(target_at(one)); };
    return parts_.is_empty() && routine_of(index) != routine_of(first) &&
           routine_of(index) != index_.next_named_entry(jump_);
  }

  /// If the table were longer, it would go on with these entries.
  void add_suspects(int64_t index, int64_t step) {
    constexpr int kEntries = 16;
    for (int count = 0; count < kEntries && array_.entry().indexes.contains(index); ++count, index += step) {
      if (const Rva target = target_at(index); parts_.contains(target)) {
        table_.suspects.push_back(target);
      }
    }
  }

  Rva target_at(int64_t index) const {
    return module_.to_rva(array_.value_at(index).value_or(0)).value_or(kNoRva);
  }

  /// Without a range check, an arm must be `strict`ly an instruction of the function.
  Entry classify(int64_t index, bool strict) {
    const Rva target = target_at(index);
    // MSVC leaves the RVA of a case that cannot happen at zero. Clang and GCC point it at the end of the
    // code, where the table itself may start.
    if (target == 0 && !module_.is_code(0)) {
      return Entry::kUnused;
    }
    if (!module_.is_code(target)) {
      return target != kNoRva && parts_.contains(target - 1) ? Entry::kUnused : Entry::kNoCode;
    }
    if (target == array_.address(0) && target > jump_ && first_entry_is_arm()) {
      return Entry::kUnused;
    }
    return classify_place(target, strict);
  }

  /// If not, the table starts further on, and its address may be that of an arm.
  bool first_entry_is_arm() {
    return target_at(0) == array_.address(0) ||
           (module_.is_code(target_at(0)) && classify_place(target_at(0), true) != Entry::kNoCode);
  }

  /// Whether an entry seems to end too soon: what follows it is neither padding nor another function.
  bool is_left_out(Rva rva) const {
    const Instruction first = parts_.decode(rva);
    const bool is_padding =
        first.is_nop() || !(first.flows(Flow::kNext) || first.flows(Flow::kJump) || first.flows(Flow::kCall));
    // A table of whole addresses refers to each of its arms itself, and a switch to the one that its offsets
    // count from.
    const bool is_held_elsewhere =
        array_.entry().size != 8 && array_.origin() != rva && !index_.references_in({rva, rva + 1}).empty();
    return index_.owner(rva) == nullptr && !index_.starts_function(rva) && !is_padding &&
           !first.form->is_exotic && (rva % 16 != 0 || parts_.contains(index_.gap_around(rva).end)) &&
           !is_held_elsewhere && !table_.extent.contains(rva);
  }

  Entry classify_place(Rva target, bool strict) {
    if (parts_.contains(target)) {
      return !strict || parts_.starts_instruction(target) ? Entry::kArm : Entry::kNoCode;
    }
    const Function* owner = index_.owner(target);
    if (owner != nullptr && owner->evidence == Function::kFragment && !index_.has_empty_entry_at(target)) {
      return Entry::kArm;
    }
    if (parts_.contains(target - 1) || index_.has_empty_entry_at(target)) {
      const bool is_bounded = !strict || array_.entry().indexes.width() < UINT8_MAX;
      return is_bounded && is_left_out(target) ? Entry::kArm : Entry::kUnused;
    }
    const bool is_near = owner != nullptr
                             ? owner == index_.owner(jump_)
                             : index_.owner(jump_) == nullptr && index_.gap_around(jump_).contains(target);
    return is_near && !index_.starts_function(target) ? Entry::kArm : Entry::kElsewhere;
  }

  const FunctionIndex& index_;
  const Module& module_;
  Parts& parts_;
  const Symbols& symbols_;
  Rva jump_;
  Array array_;
  JumpTable table_;
};

}  // namespace

JumpTable read_jump_table(const FunctionIndex& index, Parts& parts, const Symbols& symbols, Rva jump,
                          const Value& target) {
  return TableReader(index, parts, symbols, jump, target).read();
}

}  // namespace unspool
