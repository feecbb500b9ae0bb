#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstdio>
#include <system_error>

#include "cli/console.h"
#include "emu/host/files.h"

namespace {

using unspool::cli::Exit;
using unspool::cli::refuse;

/// A crash must not pass for a verdict.
void report_crash(int /*signal*/) {
  constexpr std::string_view kMessage =
      "unspool: internal error: it crashed. Please report this, with the input.\n";
  [[maybe_unused]] const ssize_t written = write(STDERR_FILENO, kMessage.data(), kMessage.size());
  _exit(static_cast<int>(Exit::kInternalFault));
}

/// Sanitizers install handlers of their own, which say more.
void handle_crashes() {
  for (const int number : {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT}) {
    struct sigaction current{};
    if (sigaction(number, nullptr, &current) == 0 && current.sa_handler == SIG_DFL) {
      std::signal(number, report_crash);
    }
  }
}

Exit run_guarded(int argc, const char* const* argv) {
  try {
    return unspool::cli::run_command_line(argc, argv);
  } catch (const std::bad_alloc&) {
    return refuse(unspool::no_memory_for_emulator(0));
  } catch (const std::exception& error) {
    refuse(std::string("internal error: ") + error.what());
    return Exit::kInternalFault;
  }
}

}  // namespace

int main(int argc, char** argv) {
  handle_crashes();
  // A file that outgrows its limit is then an error like a full disk.
  std::signal(SIGXFSZ, SIG_IGN);
  Exit status = run_guarded(argc, argv);
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
    status =
        std::max(status, refuse("the output cannot be written: " + std::generic_category().message(errno)));
  }
  return static_cast<int>(status);
}
