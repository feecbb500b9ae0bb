#pragma once

#include <fmt/format.h>

#include <set>

#include "emu/run/heap.h"
#include "emu/run/loader.h"
#include "emu/run/run.h"
#include "emu/run/shadow_stack.h"
#include "emu/run/system/state.h"
#include "emu/run/thread.h"

namespace unspool {

/// A call from the system into the guest. A stack walk that comes to it goes on at `origin`.
struct SystemFrame {
  enum Kind : uint8_t { kRoot, kCallback, kSearchHandler, kUnwindHandler };

  Kind kind = kCallback;
  /// The guest context that the system took over from.
  ApxContext origin;
  /// For a handler, the DISPATCHER_CONTEXT that it was given.
  uint64_t dispatcher_record = 0;
  /// RSP once the call has returned.
  uint64_t rsp = 0;
};

/// A program with one thread, and the little of Windows that it runs on.
///
/// The system's own code is host code. It calls the guest through `call`, so host calls nest as the guest's
/// do. When the guest resumes further up its stack, or the run ends, each `call` in between gives nothing,
/// and its caller must return at once without touching the registers.
class Process {
 public:
  /// Where a call from the system returns to. Nothing is mapped there.
  static constexpr uint64_t kSystemReturn = 0x7ffe'ffff'0000;

  Process(LoadedProgram& program, GuestMemory& memory, const RunOptions& options, Workbench& bench);

  RunReport run();

  // For the system's services and the dispatcher.
  GuestMemory& memory;
  Thread thread;
  Heap heap;
  FunctionTables tables;
  ShadowStack shadow;
  LoadedProgram& program;
  SystemState system;
  /// Exceptions that dispatch itself has raised since the guest was last resumed.
  unsigned nested_failures = 0;

  /// Returns RAX.
  std::optional<uint64_t> call(uint64_t function, std::span<const uint64_t> arguments, SystemFrame frame);
  /// A call made while the stack is being checked leaves no trace.
  std::optional<FunctionTables::Row> call_table_callback(uint64_t function, uint64_t pc, uint64_t context);
  /// The system's frame that a walk has come to, if it has come to one.
  std::optional<SystemFrame> system_frame_at(const ApxContext& context) const;
  /// Makes room on the guest's stack.
  uint64_t reserve(uint64_t size);
  /// The guest goes on here, and everything further down its stack is abandoned.
  void resume(const ApxContext& context);
  /// Memory as a function table with this base address sees it.
  Module view_from(uint64_t base);

  uint64_t instructions() const { return report_.instructions; }
  /// Counts work against the budget. Returns false, and ends the run, if that is used up.
  bool spend(uint64_t instructions);
  void end(RunReport::Ending ending, std::string reason);
  /// The program exits with this result.
  void finish(uint64_t result);
  void print(Stream stream, std::string_view text);
  bool has_ended() const { return has_ended_; }
  /// Records the first mismatch at `rip`.
  void mismatch(uint64_t rip, std::string_view text, uint64_t entered_at = 0);
  /// Such as "f+0x12".
  std::string place(uint64_t address) const;

  template <class... Args>
  void trace(fmt::format_string<Args...> format, Args&&... args) const {
    if (options_.on_trace && !is_on_the_side_) {
      options_.on_trace(std::string(2 * (frames_.size() - 1), ' ') +
                        fmt::format(format, std::forward<Args>(args)...));
    }
  }

  /// For injection: an exception is raised in place of this instruction, counted from zero.
  struct Injection {
    uint64_t step = 0;
    bool has_happened = false;
    uint64_t rip = 0;
    uint64_t rsp = 0;
    uint64_t handler_calls = 0;
    bool is_settled = false;
    bool is_caught = false;
  };
  std::optional<Injection> injection;
  bool is_injecting() const { return injection && injection->has_happened; }
  /// Ends an injection, and the run with it.
  void settle_injection(bool is_caught);

 private:
  void step();
  void execute();
  void note_call();
  void note_jump_with_new_rsp();
  void check_stack();
  std::string new_cause(const ShadowStack::Mismatch& found);
  bool is_in_libgcc_probe(const ShadowStack::Mismatch& found);
  void serve_import(const Stub& stub);
  void stop_at_missing(const Stub& stub);
  void raise(const ExceptionRecord& record);

  const RunOptions& options_;
  std::vector<SystemFrame> frames_;
  RunReport report_;
  std::set<uint64_t> mismatched_;
  /// For each of the report's mismatches, how many instructions had run.
  std::vector<uint64_t> mismatch_times_;
  std::set<std::string> causes_;
  uint64_t steps_on_the_side_ = 0;
  uint64_t printed_ = 0;
  bool has_ended_ = false;
  bool is_checking_ = false;
  bool is_on_the_side_ = false;
};

}  // namespace unspool
