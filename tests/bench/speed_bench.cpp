// Each benchmark measures both sides of a ratio. They take turns, since a shared machine's speed drifts.
#include <fmt/format.h>

#include <cmath>

#include "decode/build/builder.h"
#include "emu/check/checker.h"
#include "tests/bench/timing.h"
#include "tests/support/programs.h"

namespace unspool::test {
namespace {

constexpr int kTurns = 7;

void check_against_disassembling(benchmark::State& state) {
  const std::string path = BINARIES_DIR "/libvips-42.dll";
  const auto instructions =
      static_cast<double>(Checker().check(load_case(path).module, {.jobs = 0}).instructions);
  const Sandbox box;
  const auto seconds_with = [&](int jobs) {
    return best_seconds(
        1, [&] { box.must(fmt::format("unspool check '{}' --jobs {} || test $? = 1", path, jobs)); });
  };
  const auto disassemble = [&] { box.must(fmt::format("llvm-objdump-19 -d '{}' >/dev/null", path)); };
  for ([[maybe_unused]] auto once : state) {
    double one_job = 0;
    double two_jobs = 0;
    double objdump = 0;
    for (int turn = 0; turn < kTurns; ++turn) {
      one_job = std::max(one_job, instructions / seconds_with(1));
      two_jobs = std::max(two_jobs, instructions / seconds_with(2));
      objdump = std::max(objdump, instructions / best_seconds(1, disassemble));
    }
    state.counters["per_second"] = two_jobs;
    state.counters["2_jobs_vs_1"] = two_jobs / one_job;
    state.counters["1_job_vs_objdump"] = one_job / objdump;
  }
}
BENCHMARK(check_against_disassembling)->Apply(run_once);

/// Wine's unwinder reads the process's own memory, so this one does too.
class OwnMemory final : public Memory {
 public:
  bool read(uint64_t address, uint64_t& value) const override {
    value = *reinterpret_cast<const uint64_t*>(address);
    return true;
  }
};

void unwinder_against_wines(benchmark::State& state) {
  const Module module = load_case(LIBSTDCXX_DLL).module;
  std::vector<Rva> rvas;
  for (const FunctionReport& function : Checker().check(module, {.jobs = 0, .observe = true}).functions) {
    for (const Observation& seen : function.observations) {
      rvas.push_back(seen.rva);
    }
  }
  const Sandbox box;
  box.write("rvas", {reinterpret_cast<const char*>(rvas.data()), rvas.size() * sizeof(Rva)});
  const std::vector<uint8_t> stack(1U << 24U);
  Context context;
  context.gpr.fill(reinterpret_cast<uint64_t>(stack.data() + (stack.size() / 2)));
  const auto unwind_all = [&] {
    for (const Rva rva : rvas) {
      context.rip = module.image_base + rva;
      benchmark::DoNotOptimize(unwind_frame(module, context, OwnMemory()));
    }
  };
  for ([[maybe_unused]] auto once : state) {
    double ours = 0;
    double wine = 0;
    for (int turn = 0; turn < kTurns; ++turn) {
      ours = std::max(ours, static_cast<double>(rvas.size()) / best_seconds(10, unwind_all));
      wine = std::max(wine, std::stod(box.wine("wine_baseline.exe", {LIBSTDCXX_DLL, "rvas"})));
    }
    state.counters["ns"] = 1e9 / ours;
    state.counters["wine_ns"] = 1e9 / wine;
    state.counters["vs_wine"] = ours / wine;
  }
}
BENCHMARK(unwinder_against_wines)->Apply(run_once);

void memory_on_node(benchmark::State& state) {
  const Sandbox box;
  for ([[maybe_unused]] auto once : state) {
    const std::string kilobytes =
        box.shell("command time -qf %M unspool check '" BINARIES_DIR "/node.exe' --jobs 2").err;
    state.counters["peak_MB"] = std::stod(kilobytes) / 1024;
  }
}
BENCHMARK(memory_on_node)->Apply(run_once);

Module branching_functions(int functions, int branches) {
  Builder code;
  for (int function = 0; function < functions; ++function) {
    code.proc_frame(fmt::format("f{}", function));
    code.push_reg(kRbx);
    code.endprolog();
    for (int branch = 0; branch < branches; ++branch) {
      code.emit(ZYDIS_MNEMONIC_CMP, {x64::mem(kRcx, 8 * int64_t{branch}), x64::imm(function)});
      code.bytes({0x74, 0x02, 0x89, 0xd3});  // jz over; mov ebx, edx
    }
    code.bytes({0x5b, 0xc3});
    code.endp();
  }
  return std::move(code).finish().value();
}

void compare_sizes(benchmark::State& state, const Module& small, const Module& large) {
  for ([[maybe_unused]] auto once : state) {
    double small_seconds = HUGE_VAL;
    double large_seconds = HUGE_VAL;
    for (int turn = 0; turn < kTurns; ++turn) {
      small_seconds = std::min(small_seconds, best_seconds(1, [&] { Checker().check(small); }));
      large_seconds = std::min(large_seconds, best_seconds(1, [&] { Checker().check(large); }));
    }
    state.counters["large_seconds"] = large_seconds;
    state.counters["time_ratio"] = large_seconds / small_seconds;
  }
}

void ten_times_the_functions(benchmark::State& state) {
  compare_sizes(state, branching_functions(5'000, 20), branching_functions(50'000, 20));
}
BENCHMARK(ten_times_the_functions)->Apply(run_once);

void ten_times_the_branches(benchmark::State& state) {
  compare_sizes(state, branching_functions(1, 10'000), branching_functions(1, 100'000));
}
BENCHMARK(ten_times_the_branches)->Apply(run_once);

}  // namespace
}  // namespace unspool::test
