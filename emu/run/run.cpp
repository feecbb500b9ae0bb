#include "emu/run/run.h"

#include "emu/run/start.h"

namespace unspool {

Result<RunReport> run_function(const Module& module, const RunOptions& options, Workbench& bench) {
  GuestMemory memory;
  Result<LoadedProgram> program = LoadedProgram::load(module, options.libraries, memory);
  if (!program) {
    return fail(program.error());
  }
  const Result<void> can_start = options.entry ? Result<void>() : require_start(program->main());
  return can_start.map([&] { return Process(*program, memory, options, bench).run(); });
}

}  // namespace unspool
