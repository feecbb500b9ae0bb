#include "emu/machine/unicorn.h"

#include <sys/mman.h>

#include <cerrno>
#include <mutex>
#include <stdexcept>
#include <string>

namespace unspool {
namespace {

/// Unicorn reserves this much for translations, in this way, and ends the process if it cannot.
void require_address_space() {
  constexpr size_t kNeeded = (size_t{1} << 30U) + (size_t{16} << 20U);
  void* trial =
      mmap(nullptr, kNeeded, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (trial == MAP_FAILED && errno != ENOMEM) {
    throw std::runtime_error(
        "the system forbids memory that is both writable and executable, which Unicorn needs");
  }
  if (trial == MAP_FAILED) {
    throw std::bad_alloc();
  }
  munmap(trial, kNeeded);
}

}  // namespace

void require(uc_err status) {
  if (status != UC_ERR_OK) {
    throw std::runtime_error(std::string("Unicorn failed: ") + uc_strerror(status));
  }
}

UnicornHandle open_unicorn() {
  // One at a time, so that no other engine takes the space between the test and its use.
  static std::mutex starting;
  const std::lock_guard lock(starting);
  require_address_space();
  uc_engine* uc = nullptr;
  require(uc_open(UC_ARCH_X86, UC_MODE_64, &uc));
  UnicornHandle handle(uc, uc_close);
  require(uc_ctl_exits_enable(uc));
  // The first register access makes Unicorn reserve its space.
  uint64_t rax = 0;
  require(uc_reg_read(uc, UC_X86_REG_RAX, &rax));
  return handle;
}

}  // namespace unspool
