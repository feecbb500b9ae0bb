#pragma once

#include "fuzz/compilers/compilers.h"

namespace unspool::traced {

/// Shell commands that link program.obj as a campaign does, and run it under Wine.
std::string commands_to_run(const Build& build);

}  // namespace unspool::traced
