// Runs a program or a function for real, with its calls and exceptions, and checks the whole stack at every
// instruction.
#pragma once

#include <functional>

#include "decode/result.h"
#include "emu/machine/workbench.h"
#include "emu/run/libraries.h"

namespace unspool {

enum class Stream : uint8_t { kOutput = 1, kErrors = 2 };

struct RunOptions {
  /// The function to call. With none, the program runs from its start.
  std::optional<Rva> entry;
  std::vector<uint64_t> arguments;
  /// The most instructions to execute.
  uint64_t budget = 50'000'000;
  /// Is told each frame, handler and decision of exception dispatch, one line at a time.
  std::function<void(std::string_view)> on_trace;
  /// Is shown the registers before each instruction.
  std::function<void(const Context&)> on_step;
  std::span<const Library> libraries;
  /// Is given what the program prints, with "\n" for its line ends.
  std::function<void(Stream, std::string_view)> on_output;
};

struct RunReport {
  enum Ending : uint8_t {
    /// Or called `exit`.
    kReturned,
    /// By an unhandled exception, abort() or the like. This is the program's doing.
    kFailed,
    /// The emulator cannot go on: an import, an instruction or a limit.
    kStopped,
  };

  Ending ending = kReturned;
  uint64_t rax = 0;
  /// Why it did not return.
  std::string reason;
  /// Where that happened, innermost first.
  std::vector<std::string> stack_trace;
  uint64_t instructions = 0;
  /// Where unwinding or dispatch departed from the shadow stack, once for each place.
  std::vector<std::string> mismatches;
  /// Of each: its address, and where its function was called, or zero.
  struct Place {
    uint64_t address = 0;
    uint64_t entered_at = 0;
  };
  std::vector<Place> mismatch_places;
  /// The run went from the start through libgcc's stack probe, which no table describes. Every program
  /// that MinGW links does, so that is not among the mismatches.
  bool met_libgcc_probe = false;
  /// Nor are the instructions with which `__builtin_longjmp` or a non-local goto changes frames.
  bool met_nonlocal_jump = false;
  /// The program may have asked for the flags of floating-point exceptions, which are never set.
  bool has_read_mxcsr = false;
};

/// Fails only if the module cannot be loaded, or has no start to run from.
Result<RunReport> run_function(const Module& module, const RunOptions& options, Workbench& bench);

struct InjectionReport {
  /// How many exceptions were raised, and how many of them a handler of the program's caught.
  uint64_t injected = 0;
  uint64_t caught = 0;
  /// A handler did something that ended the run before the exception was settled.
  uint64_t inconclusive = 0;
  uint64_t handler_calls = 0;
  std::vector<std::string> mismatches;
};

/// Runs the function again for each instruction that it executes from each call site, and raises an access
/// violation there. Handlers must be called for exactly the frames that the shadow stack holds, and the
/// frame that catches must get its registers back. Failing any other, the function's caller catches.
Result<InjectionReport> inject_exceptions(
    const Module& module, const RunOptions& options, Workbench& bench,
    const std::function<void(size_t done, size_t total)>& on_progress = {});

/// One of those runs, with the exception in place of instruction number `step`. It adds to `total`.
void inject_exception(const Module& module, RunOptions options, uint64_t step, Workbench& bench,
                      InjectionReport& total);

}  // namespace unspool
