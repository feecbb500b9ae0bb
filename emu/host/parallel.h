#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

namespace unspool {

/// The number of jobs to use when the user has asked for `requested`; zero asks for all cores.
/// It is lower if the limit on address space has no room for that many emulators.
unsigned job_count(unsigned requested);

/// Calls `work(item, job)` for each item below `count`, on up to `jobs` threads. Job 0 is the calling thread.
/// If a call throws, the others finish and the exception is passed on.
template <class Work>
void for_each_in_parallel(size_t count, unsigned jobs, const Work& work) {
  // Neighbouring items share cache lines, so a job takes several at once where there are plenty.
  constexpr size_t kLongestRun = 32;
  constexpr size_t kRunsPerJob = 256;
  const size_t run_length = std::clamp<size_t>(count / (kRunsPerJob * std::max(jobs, 1U)), 1, kLongestRun);
  std::atomic<size_t> next = 0;
  std::exception_ptr failure;
  std::once_flag failed;
  const auto run = [&](unsigned job) {
    try {
      for (size_t first = next.fetch_add(run_length); first < count; first = next.fetch_add(run_length)) {
        for (size_t item = first; item < std::min(first + run_length, count); ++item) {
          work(item, job);
        }
      }
    } catch (...) {
      std::call_once(failed, [&] { failure = std::current_exception(); });
    }
  };
  std::vector<std::thread> threads;
  for (unsigned job = 1; job < std::min<size_t>(jobs, count); ++job) {
    try {
      threads.emplace_back(run, job);
    } catch (const std::exception&) {
      // The threads that there are do all the work.
      break;
    }
  }
  run(0);
  for (std::thread& thread : threads) {
    thread.join();
  }
  if (failure) {
    std::rethrow_exception(failure);
  }
}

/// Calls both, on two threads if `jobs` allows.
template <class First, class Second>
void side_by_side(unsigned jobs, const First& first, const Second& second) {
  for_each_in_parallel(2, jobs, [&](size_t item, unsigned /*job*/) { item == 0 ? first() : second(); });
}

}  // namespace unspool
