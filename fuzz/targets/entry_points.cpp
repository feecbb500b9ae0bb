// What a fuzzing engine calls. It is compiled once for each target, whose name is UNSPOOL_TARGET.
#include <cstdio>
#include <cstdlib>

#include "emu/check/unwinders/unspool_plugin.h"
#include "emu/unwinders/unwinder.h"
#include "fuzz/targets/targets.h"

// A project that links its own unwinder in defines one of these.
#pragma weak unspool_plugin_v1
#pragma weak unspool_plugin_v2

namespace {

using unspool::FuzzSession;

FuzzSession& session() {
  static FuzzSession instance;
  return instance;
}

/// From `--unwinder=SPEC`, which libFuzzer passes over, or else from the environment.
std::string_view unwinder_spec(std::span<char* const> arguments) {
  constexpr std::string_view kFlag = "--unwinder=";
  for (const std::string_view argument : arguments) {
    if (argument.starts_with(kFlag)) {
      return argument.substr(kFlag.size());
    }
  }
  const char* variable = std::getenv("UNSPOOL_UNWINDER");
  return variable != nullptr ? variable : "";
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-non-const-parameter): the engines fix these
// signatures.
extern "C" int LLVMFuzzerInitialize(int* argc, char*** argv) {
  const std::string_view spec = unwinder_spec({*argv, static_cast<size_t>(*argc)});
  if (spec.empty() && unspool_plugin_v2 != nullptr) {
    session().unwinder = unspool::wrap_plugin(*unspool_plugin_v2(), unspool::Isolation::kNone);
  } else if (spec.empty() && unspool_plugin_v1 != nullptr) {
    session().unwinder = unspool::wrap_plugin(*unspool_plugin_v1(), unspool::Isolation::kNone);
  } else if (!spec.empty()) {
    const auto source = unspool::open_unwinder(spec, unspool::Isolation::kNone);
    if (!source) {
      std::fprintf(stderr, "unspool: %s\n", source.error().message.c_str());
      std::exit(2);
    }
    session().unwinder = *source;
  }
  if (session().unwinder != nullptr && !session().unwinder->create()->abilities().knows_version_3) {
    std::fputs("unspool: the unwinder lacks version 3, so it is not asked about functions that use it\n",
               stderr);
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const unspool::FuzzTarget& target = *unspool::find_target(UNSPOOL_TARGET);
  if (const unspool::Result<void> passed = target.run({data, size}, session()); !passed) {
    std::fprintf(stderr,
                 "unspool: %s\nTo get a small case: unspool minimize CRASH-FILE --target %s [--unwinder "
                 "SPEC] -o bug.case\n",
                 passed.error().message.c_str(), UNSPOOL_TARGET);
    std::abort();
  }
  return 0;
}

#ifdef UNSPOOL_BLOB_MUTATOR
extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t capacity);

static size_t copy_out(const std::vector<uint8_t>& bytes, uint8_t* out, size_t capacity) {
  return static_cast<size_t>(std::ranges::copy(unspool::head(bytes, capacity), out).out - out);
}

extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t capacity, unsigned seed) {
  return copy_out(unspool::mutate_blob_input({data, size}, seed, LLVMFuzzerMutate), data, capacity);
}

extern "C" size_t LLVMFuzzerCustomCrossOver(const uint8_t* left, size_t left_size, const uint8_t* right,
                                            size_t right_size, uint8_t* out, size_t capacity, unsigned seed) {
  return copy_out(unspool::cross_blob_inputs({left, left_size}, {right, right_size}, seed), out, capacity);
}
#endif
// NOLINTEND(readability-identifier-naming,readability-non-const-parameter)
