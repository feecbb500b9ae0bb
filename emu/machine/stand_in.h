// Unicorn never sees input bytes. It gets a re-encoding of an instruction that Zydis has accepted and that
// Unicorn is known to run exactly, because it aborts the process on some invalid encodings and silently
// miscomputes some valid ones.
#pragma once

#include "emu/machine/form_builder.h"

namespace unspool {

/// Every stand-in's explicit memory operand is at this address, which the CPU redirects to the real one.
/// So instructions that differ only in their addressing share one translation.
inline constexpr uint32_t kOperandWindow = 0x1000;
inline constexpr uint32_t kOperandWindowSize = 0x1000;

/// The stand-in up to its immediate; empty if there is none.
Encoding stand_in_for(const DecodedInstruction& decoded, Bytes code);

/// BT and its kin take a register as a bit offset that may reach far beyond their memory operand.
bool tests_bit_outside_operand(const DecodedInstruction& decoded);

}  // namespace unspool
