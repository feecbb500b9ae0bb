// Real DLLs that run beside a program.
#pragma once

#include <filesystem>

#include "decode/result.h"
#include "emu/run/linkage.h"

namespace unspool {

struct Library {
  /// Its file's name, in lower case.
  std::string name;
  Module module;
  Linkage linkage;
  /// Nobody asked for it: another forwards to it. It serves only what unspool does not provide.
  bool is_fallback = false;
};

/// Reads these DLLs, and those beside them to which they forward exports.
Result<std::vector<Library>> read_libraries(const std::vector<std::string>& paths);

/// Whether unspool always stands in for this DLL, whose real code would need a kernel.
bool is_kernel_library(std::string_view name);

}  // namespace unspool
