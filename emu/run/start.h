// What the system runs ahead of a program's own code, and after it.
#pragma once

#include "emu/run/process.h"

namespace unspool {

/// Gives each image its thread-local data and initialises the DLLs. Then it calls `entry` or, with none,
/// runs the program from its start to its exit. Gives the result, unless the run has ended in another way.
std::optional<uint64_t> start_program(Process& process, const RunOptions& options);

/// Tells the images that the process is ending, last first, and ends the run with this result.
void exit_process(Process& process, uint32_t code, const SystemFrame& frame);

/// Calls a table of functions that `atexit` or its like has filled, last first. False if one does not return.
bool run_exit_functions(Process& process, uint64_t table, const SystemFrame& frame);

/// Why the module cannot be run from its start, if it cannot.
Result<void> require_start(const LoadedImage& image);

}  // namespace unspool
