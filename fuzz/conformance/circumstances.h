// The evidence for causes: what each part of an unwinder's answer depends on at one instruction.
#pragma once

#include "emu/check/blame/transcript.h"
#include "fuzz/conformance/features.h"

namespace unspool {

/// What may set an unwinder's failures apart, besides the features of the format.
enum class Circumstance : uint8_t {
  kAsReturnAddress = kFeatureCount,
  /// A code applies from this very instruction on.
  kAtCodeOffset,
  /// The epilog has yet to pop one of R8 to R15.
  kHighPop,
  /// The registers in question come from the stack, and are not XMM registers.
  kGeneralRegister,
};

/// The features, and then the other circumstances.
using Circumstances = std::bitset<static_cast<size_t>(Circumstance::kGeneralRegister) + 1>;

template <class... Members>
Circumstances set_of(Members... members) {
  Circumstances set;
  (set.set(static_cast<size_t>(members)), ...);
  return set;
}

/// Fit for a file name.
std::string_view circumstance_name(size_t circumstance);

inline bool overlap(const Circumstances& left, const Circumstances& right) {
  return (left & right).any();
}

inline bool is_about_registers(Aspect aspect) {
  return aspect == Aspect::kRegisters || aspect == Aspect::kPointers;
}

/// One part of the answer at an instruction, with what it depends on there.
struct Failing {
  Aspect aspect = Aspect::kFrame;
  Circumstances features;
  /// In an epilog, the features of the records. Windows has no use for them there, but another unwinder may.
  Circumstances latent;
};

Failing failing_of(const Module& module, const Miss& miss);

/// The parts of a reply that are right and could have been wrong. `miss` is the reply itself, if it is one.
std::vector<Failing> passes_of(const Module& module, const Reply& reply, const Miss* miss);

}  // namespace unspool
