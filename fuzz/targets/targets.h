// The fuzz targets, as plain functions: any build can replay an input, and turn it into a case.
#pragma once

#include "emu/inputs/case_file.h"
#include "emu/machine/stepping_cpu.h"
#include "emu/machine/workbench.h"

namespace unspool {

/// What a target keeps from one input to the next.
struct FuzzSession {
  Checker checker;
  Workbench bench;
  /// The unwinder under test, if it is not the built-in one.
  std::shared_ptr<const UnwinderSource> unwinder;
  /// Opened by the first input that needs it.
  std::unique_ptr<SteppingCpu> stepping_cpu;
};

struct FuzzTarget {
  /// The program is `unspool_fuzz_NAME`. Stored inputs belong to a name, so its meaning never changes.
  std::string_view name;
  /// Longer inputs are cut to this.
  size_t largest_input;
  /// The error says what the oracle found.
  Result<void> (*test)(Bytes input, FuzzSession& session);
  /// The module that an input stands for.
  Result<Case> (*to_case)(Bytes input);

  Result<void> run(Bytes input, FuzzSession& session) const {
    return test(head(input, largest_input), session);
  }
};

extern const FuzzTarget kGeneratedTarget;
extern const FuzzTarget kMutatedTarget;
extern const FuzzTarget kRawTarget;
extern const FuzzTarget kFilesTarget;
extern const FuzzTarget kDispatchTarget;
extern const FuzzTarget kPathsTarget;

std::span<const FuzzTarget* const> all_targets();
/// Null if there is none of that name.
const FuzzTarget* find_target(std::string_view name);

/// An engine's own mutator: changes `size` bytes in place, and returns the new size.
using ByteMutator = size_t (*)(uint8_t* data, size_t size, size_t capacity);

/// The custom mutator and crossover of the `mutated` target.
std::vector<uint8_t> mutate_blob_input(Bytes input, uint64_t seed, ByteMutator mutate_bytes);
std::vector<uint8_t> cross_blob_inputs(Bytes left, Bytes right, uint64_t seed);

/// An input of the `raw` target for the first entry of a module.
std::vector<uint8_t> raw_input_for(const Module& module);

/// An error that quotes the first finding or doubt, unless every function is correct.
/// With `only_unwinder`, only findings against the unwinder under test count, and where the tables have
/// findings too, only its crashes and hangs.
Result<void> require_correct(const ModuleReport& report, bool only_unwinder = false);

}  // namespace unspool
