// Debuggers as unwinders under test. Each runs unchanged, as a program of its own.
#pragma once

#include "emu/host/subprocess.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {

/// An empty `program` stands for the usual one on PATH.
OpenedUnwinder open_lldb(const std::string& program);
OpenedUnwinder open_gdb(const std::string& program);
/// Runs the DLL under Wine.
OpenedUnwinder open_dbghelp(const std::string& path);

// What they share.

/// How long a debugger may stay silent. One that has hung is likely to do so often, and gets less.
class Patience {
 public:
  /// For starting, and loading images of this size.
  Deadline to_load(uint64_t bytes) const;
  Deadline to_answer() const;
  /// The answer of a debugger for which waiting has ended in this way.
  Answer breakdown(RunningProgram::Event event, const RunningProgram& program);

 private:
  bool has_hung_ = false;
};

/// The newest program on PATH for the first of the stems that has any. The error names the package.
Result<std::string> find_debugger(std::initializer_list<std::string_view> stems, std::string_view package);

/// A program's name as it must be for a process that starts in another folder.
std::string independent_of_folder(const std::string& program);

/// Puts the simplest of frames to a debugger. One that fails at that is broken or is for another system, and
/// must not be blamed at every instruction.
OpenedUnwinder try_out(std::shared_ptr<const UnwinderSource> source, std::string_view name);

/// The hexadecimal numbers in a line, which blanks separate. Any other word counts as zero.
std::vector<uint64_t> hexadecimal_words(std::string_view line);

/// Moves the first whole line of `text` into `line`.
bool take_line(std::string& text, std::string& line);

}  // namespace unspool
