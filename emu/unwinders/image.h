// Any module as a PE file, which is all that most unwinders can open.
#pragma once

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool {

/// A module whose `file` is a PE32+ image with the same code and tables at the same addresses. An image
/// that is unchanged stays as it is. Anything else becomes a DLL with the usual section names, a symbol for
/// each function and a CodeView record. If its code lies where the headers must, its base is a page lower.
Result<Module> as_image(const Module& module);

/// What the loader maps ahead of the first section; empty unless the module was read from an image.
Bytes headers_of(const Module& module);

/// The bytes that a loaded image takes.
uint32_t size_of_image(const Module& image);

}  // namespace unspool
