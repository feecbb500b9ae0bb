#include "emu/host/parallel.h"

#include <sched.h>
#include <sys/resource.h>

namespace unspool {
namespace {

/// A container or `taskset` may allow fewer cores than the machine has.
unsigned allowed_cores() {
  cpu_set_t allowed;
  return sched_getaffinity(0, sizeof(allowed), &allowed) == 0 ? static_cast<unsigned>(CPU_COUNT(&allowed))
                                                              : std::thread::hardware_concurrency();
}

/// Each job's Unicorn reserves 1 GiB for translations, which counts against `ulimit -v` though it is not
/// used.
uint64_t jobs_that_fit() {
  constexpr uint64_t kAddressSpaceOfAJob = uint64_t{1400} << 20U;
  rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(RLIMIT_AS, &limit);
  return limit.rlim_cur / kAddressSpaceOfAJob;
}

}  // namespace

unsigned job_count(unsigned requested) {
  if (requested == 1) {
    return 1;
  }
  const uint64_t jobs = std::min<uint64_t>(requested != 0 ? requested : allowed_cores(), jobs_that_fit());
  return std::max(static_cast<unsigned>(jobs), 1U);
}

}  // namespace unspool
