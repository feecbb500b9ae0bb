#pragma once

#include "emu/run/process.h"

namespace unspool {

/// Why a frame does not unwind to its caller, as far as the registration of its tables is the cause: there is
/// none, the base is wrong, a row is missing or lost, or a JIT's record is wrong. Empty for ordinary code of
/// the image, which `check` diagnoses.
std::string explain_mismatch(Process& process, const ShadowStack::Mismatch& found);

}  // namespace unspool
