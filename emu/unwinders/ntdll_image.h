// An ntdll.dll, made ready to run without the loader.
#pragma once

#include <map>

#include "decode/image/module.h"
#include "decode/result.h"

namespace unspool {

/// Microsoft's ntdll.dll has the same preferred base as most DLLs, so it is moved out of their way.
inline constexpr uint64_t kNtdllBase = 0x7ffe'0000'0000;

/// An export that needs a running system, so that the host does its work.
enum class HostedExport : uint8_t { kLookupEntry, kLookupTable, kRaise };

/// The DLL as it lies in memory.
struct LoadedNtdll {
  std::vector<uint8_t> bytes;
  /// From the first executable page to the last.
  Range code{kNoRva, 0};
  Rva virtual_unwind = 0;
  /// KiUserInvertedFunctionTable, and the RtlLookupFunctionEntry that reads it. Zero if it has none.
  Rva inverted_table = 0;
  Rva own_lookup = 0;
  /// By RVA. Each starts with a HLT.
  std::map<uint64_t, HostedExport> hosted;
};

Result<LoadedNtdll> load_ntdll(const Module& image);

}  // namespace unspool
