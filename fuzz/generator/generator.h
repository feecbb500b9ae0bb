// Valid functions over the whole unwind format, from a fuzzer's bytes.
#pragma once

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool {

/// No recipe uses more bytes than this.
inline constexpr size_t kRecipeSize = 384;

struct Generated {
  Module module;
  /// How many generated functions it has, helpers aside. They are f0, f1 and so on; each may call later ones.
  size_t function_count = 0;
  /// Where a run starts, with these arguments. Nothing if f0 is entered with a machine frame.
  std::optional<Rva> entry;
  std::vector<uint64_t> arguments;
};

/// Any bytes are a recipe. Users keep them as fuzz inputs, so a recipe must always give the same module.
/// `with_exceptions` makes call chains that raise exceptions, with handlers that catch, decline and raise.
/// A recipe that `marked_for_version_3` has made gives version 3 tables, most of them over APX code.
/// An error is a bug in the generator.
Result<Generated> generate(Bytes recipe, bool with_exceptions = false);

}  // namespace unspool
