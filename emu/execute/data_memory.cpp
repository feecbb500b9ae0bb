#include "emu/execute/data_memory.h"

#include "emu/execute/algebra.h"
#include "emu/state/join.h"

namespace unspool {
namespace {

constexpr uint8_t kNoRegister = MemoryOperand::kNoRegister;
constexpr uint64_t kNoArea = UINT64_MAX;

/// `std::has_single_bit` would call a routine that counts the bits.
bool is_size_of_number(unsigned size) {
  return size == 8 || size == 4 || size == 2 || size == 1;
}

/// Identifies the memory that an operand names, even where its address has no value of its own.
Source place_of(const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  const int64_t displacement = operand.rip_relative ? instruction.reference() : instruction.displacement;
  const Value base = operand.base != kNoRegister ? state.gprs[operand.base] : Value();
  const Value index = operand.index != kNoRegister ? state.gprs[operand.index] : Value();
  const uint64_t hash = base.plus(displacement).hash() + (index.hash() * operand.scale);
  return {hash + (uint64_t{operand.size} * 4) + operand.segment, {base.symbol, index.symbol}, true};
}

}  // namespace

void Writes::add_store(unsigned place, Interval written) {
  const uint32_t bit = 1U << place;
  const bool is_first = (pointers & bit) == 0;
  sparse |= !is_first && (offsets[place].plus({-1, 1}) & written).is_empty() ? bit : 0;
  offsets[place] = is_first ? written : offsets[place] | written;
  pointers |= bit;
}

void Writes::add(const Writes& other) {
  sparse |= other.sparse;
  slots |= other.slots;
  buffers |= other.buffers;
  for_each_bit(other.pointers, [&](unsigned place) { add_store(place, other.offsets[place]); });
  has_wild_stores = has_wild_stores || other.has_wild_stores;
  has_indexed_stores = has_indexed_stores || other.has_indexed_stores;
}

Value DataMemory::address_of(const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  if (operand.irregular || operand.segment != MemoryOperand::kFlat) {
    return symbols_.unknown();
  }
  if (operand.rip_relative) {
    return Value::number(module_.image_base + instruction.next() + int64_t{instruction.displacement});
  }
  const Value base =
      (operand.base != kNoRegister ? state.gprs[operand.base] : Value()).plus(instruction.displacement);
  if (operand.index == kNoRegister) {
    return base;
  }
  Algebra algebra(symbols_, state.facts);
  return algebra.add(base, algebra.multiply(state.gprs[operand.index], operand.scale));
}

bool DataMemory::is_constant(uint64_t address) const {
  const uint64_t rva = address - module_.image_base;
  const Section* section = rva <= UINT32_MAX ? module_.section_at(rva) : nullptr;
  return section != nullptr && !section->writable && rva - section->range.begin < section->data.size() &&
         module_.import_at(static_cast<Rva>(rva)) == nullptr;
}

void DataMemory::note_data(uint64_t address) {
  const uint64_t rva = address - module_.image_base;
  std::vector<Rva>& data = accesses_.data_in_code;
  if (rva <= UINT32_MAX && module_.is_code(rva) && (data.empty() || data.back() != rva)) {
    data.push_back(static_cast<Rva>(rva));
  }
}

void DataMemory::note_read(const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  if (operand.rip_relative || (operand.base != kNoRegister && state.gprs[operand.base].is_known_number())) {
    note_data(address_of(instruction, state).offset);
  }
}

Value DataMemory::table_entry(const Value& address, const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  Value index = Value::of(address.symbol, address.view);
  int16_t stride = address.scale;
  // Where the operand names the index, the rest of it is where the array starts.
  for (const auto& [reg, scale] : {std::pair(operand.index, operand.scale), {operand.base, 1}}) {
    if (reg != kNoRegister && state.gprs[reg].symbol == address.symbol && scale == operand.size &&
        state.gprs[reg].scale * scale == address.scale && !module_.to_rva(state.gprs[reg].offset)) {
      index = state.gprs[reg].tagged(0);
      stride = scale;
    }
  }
  const Meaning& source = symbols_.meaning(index);
  const View view(operand.size, false);
  Meaning entry{
      .kind = Meaning::kTableEntry,
      .is_closed = symbols_.is_closed(address),
      .has_known = symbols_.is_closed(address),
      .size = static_cast<uint8_t>(operand.size),
      .loops = source.loops,
      .range = view.range(),
      .indexes = state.facts.range_of(index, symbols_),
      .stride = stride,
      .first = Value::number(wrapping_subtract(address.offset, wrapping_multiply(index.offset, stride))),
      .second = index};
  entry.is_checked = source.kind == Meaning::kChoice || entry.indexes != Facts().range_of(index, symbols_);
  if (operand.size == 8) {
    const auto first = field<uint64_t>(module_.bytes_at(entry.first.offset - module_.image_base), 0);
    entry.has_target = module_.is_code(first - module_.image_base);
  }
  return Value::of(symbols_.add(entry).symbol, view);
}

std::optional<Value> DataMemory::load_constant(const Value& address, unsigned size) {
  if (!address.is_fixed() || !is_constant(address.offset)) {
    return std::nullopt;
  }
  note_data(address.offset);
  const std::optional<Bytes> bytes = slice(module_.bytes_at(address.offset - module_.image_base), 0, size);
  if (!bytes) {
    return std::nullopt;
  }
  uint64_t bits = 0;
  std::memcpy(&bits, bytes->data(), size);
  // The linker or the loader puts the real address there, which may be null.
  const std::optional<Rva> pointee = size == 8 ? module_.to_rva(bits) : std::nullopt;
  const bool is_import = pointee && module_.import_at(*pointee) != nullptr;
  return Value::number(bits).tagged(is_import ? uint8_t{Value::kStale} : address.tags);
}

std::optional<Value> DataMemory::load_slot(const Value& address, unsigned size, const State& state) {
  const Stack::Slot* slot = state.stack.find(address);
  const int64_t skipped = slot != nullptr ? address.offset - slot->offset : 0;
  if (slot == nullptr || skipped + size > slot->size || !is_size_of_number(size) ||
      (address.is_stale() && Stack::save_in(*slot) == 0)) {
    return std::nullopt;
  }
  if (skipped == 0) {
    return state.facts.narrow(slot->value, View(size, false), symbols_);
  }
  if (!slot->value.is_known_number()) {
    return std::nullopt;
  }
  return Value::number(View(size, false).of(slot->value.offset >> (8 * skipped)));
}

Value DataMemory::load_at(const Value& address, unsigned size, const State& state) {
  const std::optional<Value> value =
      address.is_on_stack() ? load_slot(address, size, state) : load_constant(address, size);
  return value ? *value : symbols_.unknown(View(size, false));
}

/// What a slot that is not tracked holds. It has a new symbol each time, since anything may have changed it.
Value DataMemory::unknown_slot(const Value& address, unsigned size) {
  const int64_t slot = address.offset / 8;
  const int64_t argument = slot - (kHomeAreaSize / 8);
  if (size == 8 && address.offset % 8 == 0 && argument >= 0 && argument < kStackArguments &&
      (accesses_.writes.slots & (SlotSet{1} << slot)) == 0) {
    return symbols_.add({.stack_argument = static_cast<uint8_t>(argument + 1)});
  }
  return symbols_.unknown(View(size, false));
}

Value DataMemory::load(const Instruction& instruction, State& state, bool is_compared) {
  const MemoryOperand& operand = instruction.form->memory;
  const unsigned size = std::min<unsigned>(operand.size, 8);
  const Value address = address_of(instruction, state);
  const std::optional<Value> known =
      address.is_on_stack() ? load_slot(address, size, state) : load_constant(address, size);
  if (known) {
    return *known;
  }
  if (!address.is_on_stack() && !address.is_fixed() && size == operand.size && is_size_of_number(size) &&
      is_constant(address.offset)) {
    return table_entry(address, instruction, state);
  }
  const bool is_kept =
      (is_compared || state.facts.is_thorough()) && !operand.irregular && !state.facts.is_rough();
  if (address.is_known_stack_address()) {
    const Value held = unknown_slot(address, size);
    if (is_kept && !state.stack.holds_save(0, {address.offset, address.offset + size - 1})) {
      state.stack.store(address, size, held);
    }
    return held;
  }
  // An array of pointers may hold stack addresses.
  accesses_.needs_numbers |=
      address.is_on_stack() && size == 8 && state.has_leaked && symbols_.meaning(address).loops != 0;
  const Value fresh = symbols_.unknown(View(size, false));
  if (!is_kept && !state.facts.remembers_anything()) {
    return fresh;
  }
  const Source place = place_of(instruction, state);
  const std::optional<Value> earlier = operand.irregular ? std::nullopt : state.facts.recall(place);
  if (!earlier && is_kept) {
    state.facts.remember(place, fresh);
  }
  return earlier.value_or(fresh);
}

bool DataMemory::is_in_area(const Value& address, const State& state) const {
  return address.is_fixed() || address.term() == state.rsp().term() ||
         symbols_.meaning(address).kind == Meaning::kPadding || state.stack.has_area(address.term());
}

/// The bytes that a store may cover, counted from the caller's RSP.
Interval DataMemory::offsets_of(const Value& address, uint64_t size, const State& state) const {
  return state.facts.range_of(address.tagged(0), symbols_).plus({0, static_cast<int64_t>(size) - 1});
}

void DataMemory::note_write(Interval offsets) {
  constexpr int64_t kLastSlot = 63;
  for (int64_t slot = std::clamp<int64_t>(offsets.low / 8, 0, kLastSlot);
       offsets.high >= 0 && slot <= std::min(offsets.high / 8, kLastSlot); ++slot) {
    accesses_.writes.slots |= SlotSet{1} << slot;
  }
}

void DataMemory::may_store_at(const Value& address, uint64_t size, Rva rva, const State& state,
                              LoopSet loops) {
  accesses_.needs_numbers |= !address.is_fixed() && (address.is_on_stack() || symbols_.has_stack(address));
  if (!symbols_.has_stack(address)) {
    return;
  }
  const auto reach_of = [&](const Value& one) {
    const Interval offsets = symbols_.known_offsets(one);
    if (offsets.is_empty()) {
      return offsets;
    }
    const Interval reach = offsets.plus({0, static_cast<int64_t>(size) - 1});
    return address.is_on_stack() ? reach & offsets_of(address, size, state) : reach;
  };
  const Interval all = reach_of(address);
  if (all.is_empty() || !state.stack.holds_save(0, all)) {
    return all.is_empty() ? void() : note_write(all);
  }
  if (is_rehearsing_) {
    has_doubt_of_rehearsal_ = true;
    return;
  }
  const LoopSet wanted = loops | symbols_.meaning(address).loops;
  if (accesses_.uncertain_store && (wanted & ~accesses_.loops_to_run) == 0) {
    return;
  }
  // The saves may lie between the places that it can be.
  constexpr size_t kMostChoices = 256;
  const auto may_hit_save = [&](const Value& one) {
    const Interval reach = reach_of(one);
    return !reach.is_empty() && state.stack.holds_save(0, reach);
  };
  for (const Value& one : symbols_.alternatives(address, kMostChoices, may_hit_save)) {
    const Interval reach = reach_of(one);
    if (may_hit_save(one)) {
      accesses_.uncertain_store = accesses_.uncertain_store.value_or(rva);
      accesses_.loops_to_run |= wanted;
    } else if (!reach.is_empty()) {
      note_write(reach);
    }
  }
}

/// Where the caller has put the pointer that a value is a known distance from.
std::optional<unsigned> DataMemory::pointer_place_of(const Value& value) const {
  if (Symbols::is_plain(value.symbol)) {
    return entry_register_of(value);
  }
  const unsigned argument = symbols_.meaning(value).stack_argument;
  const bool is_near = argument != 0 && value == Value::of(value.symbol).plus(value.offset);
  return is_near ? std::optional(kRegisterCount + argument - 1) : std::nullopt;
}

void DataMemory::note_address(const Value& address, uint64_t size, Rva rva, const State& state) {
  if (address.is_on_stack() && state.facts.is_thorough() && !is_rehearsing_) {
    const auto [first, is_new] = first_addresses_.try_emplace(rva, address);
    if (!is_new && first->second != address) {
      bool& depends_on_inputs = accesses_.walking_stores[rva];
      depends_on_inputs = depends_on_inputs || !symbols_.has_known(address);
    }
  }
  if (address.is_on_stack()) {
    return;
  }
  const Interval offsets = Interval{address.offset, address.offset}.plus({0, static_cast<int64_t>(size) - 1});
  if (const std::optional<unsigned> place = pointer_place_of(address)) {
    accesses_.writes.add_store(*place, offsets);
  } else if (const Rva call = symbols_.meaning(address).returned_by; call != kNoRva) {
    Interval& written = accesses_.stores_through_results.try_emplace(call, offsets).first->second;
    written = written | offsets;
  }
}

void DataMemory::note_buffer(const MemoryOperand& operand, const State& state) {
  const std::optional<unsigned> buffer = pointer_place_of(state.gprs[operand.base]);
  if (buffer && pointer_place_of(state.gprs[operand.index])) {
    accesses_.writes.buffers |= 1U << *buffer;
  }
}

void DataMemory::store(const Instruction& instruction, State& state, std::span<const Value> values) {
  const MemoryOperand& operand = instruction.form->memory;
  const Value address = address_of(instruction, state);
  if (operand.may_keep_bytes || operand.irregular) {
    // Where it writes depends on the inputs.
    state.leak(operand.base != kNoRegister ? gpr_bit(operand.base) : 0);
    return disturb(state);
  }
  if (operand.base != kNoRegister && operand.index != kNoRegister) {
    note_indexed_store();
    note_buffer(operand, state);
  }
  store_at(address, operand.size, values, instruction.rva, state);
}

void DataMemory::store_at(const Value& address, uint64_t size, std::span<const Value> values, Rva rva,
                          State& state) {
  state.has_leaked = state.has_leaked || std::ranges::any_of(values, &Value::is_on_stack);
  note_address(address, size, rva, state);
  if (address.tags != Value::kOnStack || !is_in_area(address, state)) {
    may_store_at(address, size, rva, state);
    accesses_.writes.has_wild_stores |= !address.is_known_number() && !pointer_place_of(address);
    // A pointer that the caller has passed is older than the frame.
    const bool may_be_local = address.is_on_stack() || (state.has_leaked && address.symbol >= kEntrySymbols);
    if (!trusts_locals_) {
      state.facts.forget_memory();
    }
    if (address.tags == Value::kOnStack && (!trusts_locals_ || symbols_.is_closed(address))) {
      constexpr Interval kSlotsThatReachIn = {-7, 0};
      return forget_locals(state, kNoArea, offsets_of(address, size, state).plus(kSlotsThatReachIn));
    }
    return may_be_local && !trusts_locals_ ? forget_locals(state, kNoArea) : void();
  }
  if (address.is_fixed()) {
    note_write(offsets_of(address.tagged(0), size, state));
  } else if (symbols_.meaning(address).kind == Meaning::kPadding) {
    // For some alignment it does land on each of these.
    state.stack.erase(0, offsets_of(address, size, state));
    note_write(offsets_of(address, size, state));
  } else {
    may_store_at(address, size, rva, state);
    // What lies at RSP after an alloca is below the locals.
    if (address.term() != state.rsp().term() && !trusts_locals_) {
      forget_locals(state, address.term());
    }
  }
  if (state.has_leaked && !trusts_locals_) {
    state.facts.forget_memory();
  }
  if (state.facts.is_rough() && std::ranges::all_of(values, is_unknown)) {
    values = {};
  }
  uint64_t done = 0;
  for (const Value& value : values) {
    const Value slot = address.plus(static_cast<int64_t>(done));
    const auto part = static_cast<unsigned>(std::min<uint64_t>(size - done, 8));
    state.stack.store(slot, part, value,
                      slot.term() == state.rsp().term() && slot.offset < state.rsp().offset);
    done += part;
  }
  if (done < size) {
    state.stack.erase(address.term(), {wrapping_add(address.offset, static_cast<int64_t>(done)),
                                       wrapping_add(address.offset, static_cast<int64_t>(size - 1))});
  }
}

void DataMemory::forget_locals(State& state, uint64_t spared_area, Interval offsets) {
  state.stack.filter([&](Stack::Slot& slot) {
    if (slot.area == spared_area || (slot.area == 0 && !offsets.contains(slot.offset)) ||
        Stack::save_in(slot) != 0) {
      return true;
    }
    accesses_.has_forgotten_locals = true;
    Value& value = slot.value;
    value.tags |= Value::kStale;
    return value.is_on_stack() ||
           (slot.size == 8 &&
            (value.is_fixed() ? is_constant(value.offset) : may_be_target(module_, symbols_, value)));
  });
}

void DataMemory::disturb(State& state) {
  accesses_.writes.has_wild_stores = true;
  state.facts.forget_memory();
  if (state.has_leaked && !trusts_locals_) {
    forget_locals(state, kNoArea);
  }
}

void DataMemory::hand_over(const Value& address, State& state) {
  if (!address.is_on_stack() || !trusts_locals_) {
    return;
  }
  // No object reaches across a save.
  Interval object{address.offset, INT64_MAX};
  for (const Stack::Slot& slot : state.stack.slots()) {
    if (slot.save != kNoSymbol && slot.area == address.term() && slot.offset >= address.offset) {
      object.high = std::min(object.high, slot.offset);
    }
  }
  forget_locals(state, kNoArea, address.is_fixed() ? object : Interval());
}

}  // namespace unspool
