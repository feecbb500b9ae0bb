// The compilers that target Windows x64, and the flags that change how they build frames.
#pragma once

#include "emu/host/subprocess.h"
#include "emu/inputs/inputs.h"
#include "fuzz/generator/choices.h"

namespace unspool {

struct Compiler {
  Command command;
  /// What `--version` prints.
  std::string version;
  /// For folder names, such as "clang-19-msvc".
  std::string name;
  bool is_clang = false;
  bool targets_msvc = false;
  bool emits_version_2 = false;
  bool emits_version_3 = false;
  bool has_apx = false;
};

/// Asks the compiler what it is.
Result<Compiler> identify_compiler(Command command);
/// MinGW's GCC, and each clang for both targets.
std::vector<Compiler> find_compilers();

/// A few commands that between them cover the usual ways of building.
std::vector<Command> standard_matrix(const Compiler& compiler);
Command with_random_flags(const Compiler& compiler, Choices& choices);
/// May add version 3 or APX to such a command, if the compiler has them.
Command with_random_extensions(Command command, const Compiler& compiler, Choices& choices);

/// Runs `command -c SOURCE -o OBJECT`, and reads the object into memory.
Result<Case> compile(Command command, const std::filesystem::path& source,
                     const std::filesystem::path& object, std::chrono::seconds time_limit);

}  // namespace unspool
