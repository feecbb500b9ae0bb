// Inputs as they are shipped: zip and tar archives, and compressed files. Nothing is unpacked to disk.
// This needs libarchive, so it is built into the program and the C interface, and not into unspool::emu.
#pragma once

#include <functional>

#include "emu/inputs/inputs.h"

namespace unspool {

using InputVisitor = std::function<void(Input)>;

bool looks_like_package(Bytes file);

/// Like `read_inputs`, and looks into packages too. It gives each input as soon as it is read, so only one
/// member need be in memory. A member is named "package(member)". There is always at least one input.
void for_each_input(const InputFile& file, const InputVisitor& visit);

}  // namespace unspool
