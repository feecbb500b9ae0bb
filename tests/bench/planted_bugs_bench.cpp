// How long the fuzzer takes to find each faulty unwinder of tests/unwinders, from an empty corpus.
#include <fmt/format.h>

#include "tests/bench/timing.h"
#include "tests/support/programs.h"

namespace unspool::test {
namespace {

void fuzzing_finds_planted_bugs(benchmark::State& state) {
  const Sandbox box;
  for ([[maybe_unused]] auto once : state) {
    for (const auto& entry : std::filesystem::directory_iterator(TESTS_DIR "/unwinders/planted")) {
      // The generator makes only valid tables, and a hang takes one that is not.
      const bool hangs = entry.path().stem() == "unknown-opcode-loops";
      const std::string command = fmt::format("'" SOURCE_DIR
                                              "/build-fuzz/fuzz/unspool_fuzz_{}' -seed=1 -len_control=0 "
                                              "-max_total_time=30 -timeout=2 '--unwinder=plugin:{}'",
                                              hangs ? "mutated" : "generated", entry.path().string());
      Finished finished;
      const double seconds = best_seconds(1, [&] { finished = box.shell(command); });
      const bool is_found =
          finished.err.find(hangs ? "libFuzzer: timeout" : "[unwinder-") != std::string::npos;
      fmt::print("{:<40}{}\n", entry.path().stem().string(),
                 is_found ? fmt::format("{:.1f} s", seconds) : "missed");
      state.counters["planted"] += 1;
      state.counters["found"] += is_found ? 1 : 0;
      state.counters["slowest_seconds"] = std::max<double>(state.counters["slowest_seconds"], seconds);
    }
  }
}
BENCHMARK(fuzzing_finds_planted_bugs)->Apply(run_once);

}  // namespace
}  // namespace unspool::test
