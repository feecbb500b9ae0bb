#pragma once

#include "fuzz/compilers/bug_folder.h"

namespace unspool {

/// Markdown for a compiler's tracker.
std::string format_bug_report(const Bug& bug, const Explainer& explain);

/// What compiles a build's source, if it has this name.
std::string compile_command(const Build& build, std::string_view source);

}  // namespace unspool
