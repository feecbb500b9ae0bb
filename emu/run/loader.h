#pragma once

#include <map>

#include "decode/image/module.h"
#include "decode/result.h"
#include "emu/run/guest_memory.h"

namespace unspool {

/// Where a TEB holds the top of the stack, and its bottom.
inline constexpr uint64_t kTebStackBase = 0x8;
inline constexpr uint64_t kTebStackLimit = 0x10;

/// A module in guest memory.
struct LoadedImage {
  /// Its sections are the guest's bytes, so they show what the guest writes.
  std::shared_ptr<const Module> module;
  uint64_t table_address = 0;
  /// The names of its imports, by the address that a call to each arrives at. Nothing is mapped there.
  std::map<uint64_t, std::string> imports;
  uint64_t teb = 0;
  /// The first free address after it, which a 32-bit distance still reaches.
  uint64_t end = 0;
};

/// Maps the sections at the module's own base, binds the imports and makes a TEB.
/// It runs no initialiser: no DllMain, no TLS callback, no constructor.
Result<LoadedImage> load_image(const Module& module, GuestMemory& memory);

}  // namespace unspool
