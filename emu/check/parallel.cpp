#include "emu/check/parallel.h"

#include <sched.h>

namespace unspool {

unsigned job_count(unsigned requested) {
  if (requested != 0) {
    return requested;
  }
  // A container or `taskset` may allow fewer cores than the machine has.
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof(allowed), &allowed) == 0) {
    return static_cast<unsigned>(std::max(CPU_COUNT(&allowed), 1));
  }
  return std::max(std::thread::hardware_concurrency(), 1U);
}

}  // namespace unspool
