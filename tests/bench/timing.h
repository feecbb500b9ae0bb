#pragma once

#include <benchmark/benchmark.h>

#include <chrono>

namespace unspool::test {

/// The shortest of several runs, which is the one least disturbed by the machine's other work.
template <class Work>
double best_seconds(int runs, const Work& work) {
  std::chrono::duration<double> best = std::chrono::hours(1);
  for (int run = 0; run < runs; ++run) {
    const auto start = std::chrono::steady_clock::now();
    work();
    best = std::min<std::chrono::duration<double>>(best, std::chrono::steady_clock::now() - start);
  }
  return best.count();
}

/// For a benchmark that times its own runs, and whose results are its counters.
inline void run_once(benchmark::internal::Benchmark* benchmark) {
  benchmark->Iterations(1)->Unit(benchmark::kSecond);
}

}  // namespace unspool::test
