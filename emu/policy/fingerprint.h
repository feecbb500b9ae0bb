#pragma once

#include "emu/check/report.h"

namespace unspool {

/// FNV-1a.
uint64_t hash_of_text(std::string_view text);

/// Rust and ThinLTO add hashes that change with any other part of the build.
std::string_view without_build_hash(std::string_view name);

/// What stays the same about a function when it is linked again: its name or, if it has none, a hash of
/// the opcodes at its start.
std::string identity_of(const Module& module, const FunctionReport& function);

/// Sixteen hexadecimal digits. Baselines store them, so the same arguments must always give the same.
std::string fingerprint(std::string_view identity, std::string_view rule);

}  // namespace unspool
