#pragma once

#include "cli/console.h"
#include "emu/policy/known_faults.h"

namespace unspool::cli {

/// A function's listing, with truth beside the unwinder's answer, and then its findings with their paths.
/// The report must hold observations.
std::string format_explanation(const Console& console, std::string_view file, const Module& module,
                               const FunctionReport& function, const KnownFaults* known = nullptr);

}  // namespace unspool::cli
