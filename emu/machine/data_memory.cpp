#include "emu/machine/data_memory.h"

namespace unspool {
namespace {

constexpr uint8_t kNoRegister = MemoryOperand::kNoRegister;

/// An address that is not known keeps a label that depends only on its parts.
Value add(Value left, Value right) {
  const Kind kind = std::max(left.kind, right.kind);
  if (kind == Kind::kTableEntry && std::min(left.kind, right.kind) == Kind::kKnown) {
    return {left.bits + right.bits, left.kind == kind ? left.origin : right.origin, kind};
  }
  if (kind == Kind::kTableEntry || kind == Kind::kUnknown) {
    return {scramble(label_of(left)) + (right.is_known() ? right.bits : label_of(right)), 0, Kind::kUnknown};
  }
  return {left.bits + right.bits, std::min(left.origin, right.origin), kind};
}

}  // namespace

Value DataMemory::address_of(const Instruction& instruction, const State& state) const {
  const MemoryOperand& operand = instruction.form->memory;
  Value address{static_cast<uint64_t>(int64_t{instruction.displacement}), state.step, Kind::kKnown};
  if (operand.rip_relative) {
    address.bits += module_.image_base + instruction.next();
  }
  if (operand.base != kNoRegister) {
    const Value base = state.gpr(operand.base);
    address =
        base.kind == Kind::kUnknown ? Value{base.bits + address.bits, 0, base.kind} : add(base, address);
  }
  if (operand.index != kNoRegister) {
    Value index = state.gpr(operand.index);
    if (operand.scale != 1 && index.kind == Kind::kTableEntry) {
      index = {label_of(index), 0, Kind::kUnknown};
    }
    index.bits *= operand.scale;
    address = add(address, index);
  }
  if (operand.irregular || operand.segment != MemoryOperand::kFlat) {
    return {scramble(address.bits + (operand.irregular ? state.step : uint32_t{operand.segment})), 0,
            Kind::kUnknown};
  }
  return address;
}

std::optional<uint64_t> DataMemory::read_constant(uint64_t address, unsigned size) const {
  const uint64_t rva = address - module_.image_base;
  const Section* section = module_.section_at(rva);
  if (section == nullptr || section->writable || module_.import_at(static_cast<Rva>(rva)) != nullptr) {
    return std::nullopt;
  }
  const std::optional<Bytes> bytes = slice(section->data, rva - section->range.begin, size);
  if (!bytes) {
    return std::nullopt;
  }
  uint64_t bits = 0;
  std::memcpy(&bits, bytes->data(), size);
  return bits;
}

/// An index that happens to be known on this path is another on the next, so it makes no difference here.
std::optional<Value> DataMemory::load_from_table(const Instruction& instruction, const State& state) {
  const MemoryOperand& operand = instruction.form->memory;
  const auto in_image = [&](Value part) { return part.is_known() && module_.to_rva(part.bits).has_value(); };
  Value base = operand.base != kNoRegister ? state.gpr(operand.base) : Value{0, 0, Kind::kKnown};
  Value index = state.gpr(operand.index);
  if (operand.scale == 1 && !in_image(base) && in_image(index)) {
    std::swap(base, index);
  }
  const uint64_t start = base.bits + static_cast<uint64_t>(int64_t{instruction.displacement});
  const auto size = static_cast<uint8_t>(std::min<unsigned>(operand.size, 8));
  const std::optional<uint64_t> first = base.is_known() ? read_constant(start, size) : std::nullopt;
  if (!first) {
    return std::nullopt;
  }
  const auto rva = static_cast<Rva>(start - module_.image_base);
  const bool counts_entries = !index.is_known() && operand.scale == operand.size;
  const std::optional<uint64_t> count =
      counts_entries ? state.conditions.bound(label_of(index)) : std::nullopt;
  if (module_.is_code(rva)) {
    const bool small = count && *count <= UINT16_MAX;
    data_in_code_.push_back({rva, rva + (small ? static_cast<Rva>(*count * size) : 0)});
  }
  if (operand.size != 4 && operand.size != 8) {
    return labels_.next(state);
  }
  tables_.push_back({rva, size, count});
  return Value{*first, static_cast<uint32_t>(tables_.size() - 1), Kind::kTableEntry};
}

Value DataMemory::load(const Instruction& instruction, const State& state, unsigned offset) {
  const MemoryOperand& operand = instruction.form->memory;
  if (operand.index != kNoRegister && !operand.irregular && operand.segment == MemoryOperand::kFlat) {
    if (const std::optional<Value> entry = load_from_table(instruction, state)) {
      return *entry;
    }
  }
  Value address = address_of(instruction, state);
  address.bits += offset;
  return load_at(address, std::min(operand.size - offset, 8U), state);
}

Value DataMemory::load_at(Value address, unsigned size, const State& state) {
  if (address.is_address() && is_stack_address(address.bits)) {
    if (const std::optional<Value> value = state.stack.load(address.bits, size)) {
      return *value;
    }
  } else if (address.is_known()) {
    if (const uint64_t rva = address.bits - module_.image_base; module_.is_code(rva)) {
      data_in_code_.push_back({static_cast<Rva>(rva), static_cast<Rva>(rva)});
    }
    if (const std::optional<uint64_t> constant = read_constant(address.bits, size)) {
      return {*constant, address.origin, Kind::kKnown};
    }
  }
  return {scramble(scramble(address.bits) ^ state.memory_version), state.step, Kind::kUnknown};
}

/// Once a branch has been forced, a pointer or an index may hold what it never would. Only a fixed offset
/// from RSP or the frame register is then believed to overwrite a saved register.
bool DataMemory::may_hit_saves(const MemoryOperand& operand, Value address, const State& state) const {
  const bool from_frame = operand.base == kRsp || (operand.base == frame_register_ && frame_register_ != 0);
  return address.is_known() && !operand.may_keep_bytes &&
         (!state.has_assumed || (from_frame && operand.index == kNoRegister));
}

void DataMemory::store(const Instruction& instruction, State& state, std::span<const Value> values) {
  const MemoryOperand& operand = instruction.form->memory;
  const Value address = address_of(instruction, state);
  if (!address.is_address() || !is_stack_address(address.bits) ||
      (!may_hit_saves(operand, address, state) &&
       state.stack.holds_callers_value(address.bits, operand.size))) {
    state.memory_version = labels_.next(state).bits;
    return;
  }
  unsigned offset = 0;
  for (const Value& value : values) {
    const unsigned size = std::min(operand.size - offset, 8U);
    state.stack.store(address.bits + offset, size, value, address.bits + offset < state.rsp());
    offset += size;
  }
  if (offset < operand.size) {
    state.stack.erase(address.bits + offset, operand.size - offset);
    state.memory_version = labels_.next(state).bits;
  }
}

bool DataMemory::is_pointer(Value value) const {
  const uint64_t rva = value.bits - module_.image_base;
  return value.is_address() && (is_stack_address(value.bits) ||
                                (!module_.sections.empty() && rva < module_.sections.back().range.end));
}

/// Pointers stay: compilers spill RSP and the addresses of jump tables.
void DataMemory::disturb(State& state) {
  state.stack.erase_if([this](Value value) {
    return value.kind != Kind::kCallers && value.kind != Kind::kTableEntry && !is_pointer(value);
  });
  state.memory_version = labels_.next(state).bits;
}

}  // namespace unspool
