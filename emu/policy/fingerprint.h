#pragma once

#include "emu/check/report.h"

namespace unspool {

/// What stays the same about a function when it is linked again: its name or, if it has none, a hash of
/// the opcodes at its start.
std::string identity_of(const Module& module, const FunctionReport& function);

/// Sixteen hexadecimal digits. Baselines store them, so the same arguments must always give the same.
std::string fingerprint(std::string_view identity, std::string_view rule);

}  // namespace unspool
