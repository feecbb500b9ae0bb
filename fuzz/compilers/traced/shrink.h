#pragma once

#include <functional>

#include "fuzz/compilers/traced/tree.h"

namespace unspool::traced {

/// Simplifies the tree for as long as `still_fails` says so. It is only shown valid programs.
Program shrink(Program program, const std::function<bool(const Program&)>& still_fails);

}  // namespace unspool::traced
