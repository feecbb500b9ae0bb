// Source programs for compiler campaigns. None needs a header, so each compiles for any target.
#pragma once

#include <filesystem>

#include "decode/result.h"

namespace unspool {

struct SourceProgram {
  std::string text;
  bool is_cxx = false;

  std::string file_name(const std::string& stem = "program") const { return stem + (is_cxx ? ".cpp" : ".c"); }
};

/// A function whose name holds this follows another convention on purpose, and need not keep Windows's
/// nonvolatile registers.
inline constexpr std::string_view kPrivateAbiMark = "private_abi";

/// C or C++ that stresses frames: register pressure, vectors, large locals, exceptions and so on.
SourceProgram frame_program(uint64_t seed, uint64_t index);

/// The same, with rarer conventions, attributes and builtins mixed in.
SourceProgram exotic_program(uint64_t seed, uint64_t index);

/// Runs Csmith in `scratch`, where it leaves a file of its own.
Result<SourceProgram> csmith_program(uint64_t seed, uint64_t index, const std::filesystem::path& scratch);

}  // namespace unspool
