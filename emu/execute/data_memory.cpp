#include "emu/execute/data_memory.h"

#include "emu/execute/algebra.h"

namespace unspool {
namespace {

constexpr uint8_t kNoRegister = MemoryOperand::kNoRegister;
constexpr uint64_t kNoArea = UINT64_MAX;

/// Identifies the memory that an operand names, even where its address has no value of its own.
uint64_t place_of(const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  const int64_t displacement = operand.rip_relative ? instruction.reference() : instruction.displacement;
  const Value base = operand.base != kNoRegister ? state.gprs[operand.base] : Value();
  const uint64_t index = operand.index != kNoRegister ? state.gprs[operand.index].hash() * operand.scale : 0;
  return base.plus(displacement).hash() + index + (uint64_t{operand.size} * 4) + operand.segment;
}

}  // namespace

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
  if (rva <= UINT32_MAX && module_.is_code(rva) && (data_in_code_.empty() || data_in_code_.back() != rva)) {
    data_in_code_.push_back(static_cast<Rva>(rva));
  }
}

void DataMemory::note_read(const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  if (operand.rip_relative || (operand.base != kNoRegister && state.gprs[operand.base].is_known_number())) {
    note_data(address_of(instruction, state).offset);
  }
}

Value DataMemory::table_entry(const Value& address, unsigned size, const State& state) {
  const Value index = address.tagged(0);
  const Meaning& source = symbols_.meaning(index);
  Meaning entry{.kind = Meaning::kTableEntry,
                .is_closed = symbols_.is_closed(address),
                .has_known = symbols_.is_closed(address),
                .size = static_cast<uint8_t>(size),
                .loops = source.loops,
                .range = View(size, false).range(),
                .indexes = state.facts.range_of_term(index, symbols_),
                .first = index};
  entry.is_checked =
      source.kind == Meaning::kChoice || entry.indexes != Facts().range_of_term(index, symbols_);
  if (size == 8) {
    entry.has_target = module_.is_code(
        field<uint64_t>(module_.bytes_at(address.offset - module_.image_base), 0) - module_.image_base);
  }
  return Value::of(symbols_.add(entry).symbol, View(size, false));
}

std::optional<Value> DataMemory::load_constant(const Value& address, unsigned size, const State& state) {
  if (!is_constant(address.offset)) {
    return std::nullopt;
  }
  if (!address.is_fixed()) {
    return std::has_single_bit(size) ? std::optional(table_entry(address, size, state)) : std::nullopt;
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
  if (slot == nullptr || skipped + size > slot->size || !std::has_single_bit(size) ||
      (address.is_stale() && state.stack.save_in(*slot) == 0)) {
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
      address.is_on_stack() ? load_slot(address, size, state) : load_constant(address, size, state);
  return value ? *value : symbols_.unknown(View(size, false));
}

Value DataMemory::load(const Instruction& instruction, State& state, bool is_compared) {
  const MemoryOperand& operand = instruction.form->memory;
  const unsigned size = std::min<unsigned>(operand.size, 8);
  const Value address = address_of(instruction, state);
  const std::optional<Value> known =
      address.is_on_stack() ? load_slot(address, size, state) : load_constant(address, size, state);
  if (known) {
    return *known;
  }
  const Value fresh = symbols_.unknown(View(size, false));
  const bool is_kept = (is_compared || state.facts.is_thorough()) && !operand.irregular;
  if (address.is_known_stack_address()) {
    if (is_kept && !state.stack.holds_save(0, {address.offset, address.offset + size - 1})) {
      state.stack.store(address, size, fresh);
    }
    return fresh;
  }
  if (!is_kept && !state.facts.remembers_memory()) {
    return fresh;
  }
  const uint64_t place = place_of(instruction, state);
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
    slots_written_ |= SlotSet{1} << slot;
  }
}

void DataMemory::may_store_at(const Value& address, uint64_t size, Rva rva, const State& state,
                              LoopSet loops) {
  if (!symbols_.has_stack(address)) {
    return;
  }
  for (const Value& one : symbols_.alternatives(address)) {
    if (!symbols_.has_stack(one)) {
      continue;
    }
    Interval offsets = one.is_on_stack() ? offsets_of(one, size, state) : Interval{};
    offsets = address.is_on_stack() ? offsets & offsets_of(address, size, state) : offsets;
    if (!offsets.is_empty() && state.stack.holds_save(0, offsets)) {
      uncertain_stores_.push_back({rva, loops | symbols_.meaning(one).loops});
    } else if (!offsets.is_empty()) {
      note_write(offsets);
    }
  }
}

void DataMemory::store(const Instruction& instruction, State& state, std::span<const Value> values) {
  const MemoryOperand& operand = instruction.form->memory;
  const Value address = address_of(instruction, state);
  if (operand.may_keep_bytes) {
    // Whether it writes depends on the inputs.
    state.has_leaked = state.has_leaked || address.is_on_stack();
    return disturb(state);
  }
  store_at(address, operand.size, values, instruction.rva, state);
}

void DataMemory::store_at(const Value& address, uint64_t size, std::span<const Value> values, Rva rva,
                          State& state) {
  state.has_leaked = state.has_leaked || std::ranges::any_of(values, &Value::is_on_stack);
  if (address.is_known_number()) {
    return state.facts.forget_memory();
  }
  if (address.tags != Value::kOnStack || !is_in_area(address, state)) {
    may_store_at(address, size, rva, state);
    state.facts.forget_memory();
    return state.has_leaked || address.is_on_stack() ? forget_locals(state, kNoArea) : void();
  }
  if (address.is_fixed()) {
    note_write(offsets_of(address.tagged(0), size, state));
  } else if (symbols_.meaning(address).kind == Meaning::kPadding) {
    // For some alignment it does land on each of these.
    state.stack.erase(0, offsets_of(address, size, state));
    note_write(offsets_of(address, size, state));
  } else {
    may_store_at(address, size, rva, state);
    forget_locals(state, address.term());
  }
  if (state.has_leaked || !address.is_fixed()) {
    state.facts.forget_memory();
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

void DataMemory::forget_locals(State& state, uint64_t spared_area) const {
  state.stack.filter([&](Stack::Slot& slot) {
    if (slot.area == spared_area || state.stack.save_in(slot) != 0) {
      return true;
    }
    Value& value = slot.value;
    const bool is_address = value.is_on_stack() || symbols_.meaning(value).has_target ||
                            (slot.size == 8 && value.is_fixed() && is_constant(value.offset));
    value.tags |= Value::kStale;
    return is_address;
  });
}

void DataMemory::disturb(State& state) const {
  state.facts.forget_memory();
  if (state.has_leaked) {
    forget_locals(state, kNoArea);
  }
}

}  // namespace unspool
