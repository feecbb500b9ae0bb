#include "decode/tables/operation.h"

#include <fmt/format.h>

namespace unspool {
namespace {

constexpr uint32_t kLargestSmallAllocation = 128;

struct Opcode {
  std::string_view name;
  Operation::Kind kind;
  /// What the two-slot form multiplies its operand by.
  uint32_t scale;
};

constexpr std::array<Opcode, 11> kOpcodes = {{
    {"PUSH_NONVOL", Operation::kPush, 1},
    {"ALLOC_LARGE", Operation::kAllocate, 8},
    {"ALLOC_SMALL", Operation::kAllocate, 8},
    {"SET_FPREG", Operation::kSetFrame, 1},
    {"SAVE_NONVOL", Operation::kSave, 8},
    {"SAVE_NONVOL_FAR", Operation::kSave, 8},
    {"EPILOG", Operation::kEpilogPair, 1},
    {"SPARE", Operation::kSpare, 1},
    {"SAVE_XMM128", Operation::kSaveXmm, 16},
    {"SAVE_XMM128_FAR", Operation::kSaveXmm, 16},
    {"PUSH_MACHFRAME", Operation::kMachineFrame, 1},
}};

uint8_t opcode_of(const Operation& operation) {
  const bool far = operation.slots == 3;
  switch (operation.kind) {
    case Operation::kPush:
      return 0;
    case Operation::kAllocate:
      return operation.slots == 1 ? 2 : 1;
    case Operation::kSetFrame:
      return 3;
    case Operation::kSave:
      return far ? 5 : 4;
    case Operation::kEpilogPair:
      return 6;
    case Operation::kSpare:
      return 7;
    case Operation::kSaveXmm:
      return far ? 9 : 8;
    case Operation::kMachineFrame:
      break;
  }
  return 10;
}

/// An allocation's info nibble follows from its form, except that any non-zero one selects 32 bits.
uint8_t info_of(const Operation& operation) {
  if (operation.kind != Operation::kAllocate) {
    return operation.info;
  }
  if (operation.slots == 1) {
    return static_cast<uint8_t>((operation.value / 8) - 1);
  }
  return operation.slots == 2 ? 0 : std::max<uint8_t>(operation.info, 1);
}

Operation shortest(Operation operation) {
  operation.slots = shortest_slots(operation);
  operation.info = info_of(operation);
  return operation;
}

}  // namespace

Operation push_operation(uint8_t code_offset, Gpr reg) {
  return {.kind = Operation::kPush, .code_offset = code_offset, .info = reg};
}

Operation allocate_operation(uint8_t code_offset, uint32_t size) {
  return shortest({.kind = Operation::kAllocate, .code_offset = code_offset, .value = size});
}

Operation set_frame_operation(uint8_t code_offset) {
  return {.kind = Operation::kSetFrame, .code_offset = code_offset};
}

Operation save_operation(uint8_t code_offset, Gpr reg, uint32_t offset) {
  return shortest({.kind = Operation::kSave, .code_offset = code_offset, .info = reg, .value = offset});
}

Operation save_xmm_operation(uint8_t code_offset, uint8_t xmm, uint32_t offset) {
  return shortest({.kind = Operation::kSaveXmm, .code_offset = code_offset, .info = xmm, .value = offset});
}

Operation machine_frame_operation(uint8_t code_offset, bool error_code) {
  return {.kind = Operation::kMachineFrame,
          .code_offset = code_offset,
          .info = error_code ? uint8_t{1} : uint8_t{0}};
}

uint8_t shortest_slots(const Operation& operation) {
  const bool allocates = operation.kind == Operation::kAllocate;
  if (!allocates && operation.kind != Operation::kSave && operation.kind != Operation::kSaveXmm) {
    return operation.slots;
  }
  const uint32_t scale = kOpcodes[opcode_of(operation)].scale;
  if (operation.value % scale != 0 || operation.value / scale > UINT16_MAX) {
    return 3;
  }
  return allocates && operation.value != 0 && operation.value <= kLargestSmallAllocation ? 1 : 2;
}

Operation decode_operation(Bytes codes) {
  if ((codes[1] & 15U) == 0) {
    return push_operation(codes[0], static_cast<Gpr>(codes[1] >> 4U));
  }
  const Opcode& opcode = kOpcodes[codes[1] & 15U];
  Operation operation{.kind = opcode.kind,
                      .code_offset = codes[0],
                      .info = static_cast<uint8_t>(codes[1] >> 4U),
                      .slots = slot_count(codes[1])};
  if (operation.slots == 3) {
    operation.value = field<uint32_t>(codes, kSlotSize);
  } else if (operation.slots == 2) {
    operation.value = field<uint16_t>(codes, kSlotSize) * opcode.scale;
  } else if (operation.kind == Operation::kAllocate) {
    operation.value = (operation.info + 1U) * opcode.scale;
  }
  return operation;
}

void encode_operation(const Operation& operation, std::vector<uint8_t>& codes) {
  const uint8_t opcode = opcode_of(operation);
  codes.push_back(operation.code_offset);
  codes.push_back(static_cast<uint8_t>(opcode | (info_of(operation) << 4U)));
  if (operation.slots == 3) {
    append<uint32_t>(codes, operation.value);
  } else if (operation.slots == 2) {
    append(codes, static_cast<uint16_t>(operation.value / kOpcodes[opcode].scale));
  }
}

std::string_view opcode_name(const Operation& operation) {
  return kOpcodes[opcode_of(operation)].name;
}

std::string describe(const Operation& operation) {
  const std::string_view name = opcode_name(operation);
  switch (operation.kind) {
    case Operation::kPush:
      return fmt::format("{} {}", name, gpr_name(operation.info));
    case Operation::kAllocate:
      return fmt::format("{} {:#x}", name, operation.value);
    case Operation::kSave:
      return fmt::format("{} {}, {:#x}", name, gpr_name(operation.info), operation.value);
    case Operation::kSaveXmm:
      return fmt::format("{} {}, {:#x}", name, xmm_name(operation.info), operation.value);
    case Operation::kMachineFrame:
      return fmt::format("{}{}", name, operation.info != 0 ? " with error code" : "");
    default:
      return std::string(name);
  }
}

}  // namespace unspool
