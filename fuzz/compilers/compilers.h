// The compilers that target Windows x64, and the flags that change how they build frames.
#pragma once

#include "emu/host/subprocess.h"
#include "emu/inputs/inputs.h"
#include "fuzz/compilers/programs.h"
#include "fuzz/compilers/traced/tree.h"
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
  bool has_async_exceptions = false;

  /// The lines of `version` that say which compiler it is, and not where.
  std::string short_version() const;
};

inline constexpr std::string_view kAsyncExceptionsFlag = "-fasync-exceptions";
inline constexpr std::string_view kNoProbesFlag = "-mno-stack-arg-probe";

/// One program, and how to compile it.
struct Build {
  const Compiler* compiler = nullptr;
  Command command;
  SourceProgram program;
  /// If the program traces itself.
  std::optional<traced::Program> tree;

  void set_tree(traced::Program traced);
};

struct CompilerRun {
  bool has_succeeded = false;
  /// That which has ended it, if any.
  int signal = 0;
  std::string output;
};

/// Runs the build's command with these further arguments. Its temporary files go to `scratch`.
CompilerRun run_compiler(const Build& build, const Command& more, const std::filesystem::path& scratch,
                         std::chrono::seconds time_limit);

/// Asks the compiler what it is.
Result<Compiler> identify_compiler(Command command);
/// MinGW's GCC, and each clang for both targets.
std::vector<Compiler> find_compilers();

/// A few commands that between them cover the usual ways of building.
std::vector<Command> standard_matrix(const Compiler& compiler);
Command with_random_flags(const Compiler& compiler, Choices& choices);
/// May add version 3 or APX to such a command, if the compiler has them.
Command with_random_extensions(Command command, const Compiler& compiler, Choices& choices);

/// May add flags that few projects use.
Command with_exotic_flags(Command command, const Compiler& compiler, Choices& choices);
/// Random flags with which the program is valid, and which both unspool and Wine can run.
Command with_flags_to_run(const Compiler& compiler, const traced::Program& tree, Choices& choices);

/// Runs `command -c SOURCE -o OBJECT`, and reads the object into memory.
Result<Case> compile(Command command, const std::filesystem::path& source,
                     const std::filesystem::path& object, std::chrono::seconds time_limit);

}  // namespace unspool
