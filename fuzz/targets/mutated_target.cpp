// A generated function with one record rewritten or replaced. The checker must pass a change that keeps
// every recovered value, and catch one that does not.
#include <fmt/format.h>

#include "emu/explore/function_index.h"
#include "fuzz/generator/generator.h"
#include "fuzz/mutation/other_tables.h"
#include "fuzz/mutation/record_mutator.h"
#include "fuzz/mutation/rewrites.h"
#include "fuzz/targets/targets.h"

namespace unspool {
namespace {

/// Three bytes for the row, the rewrites and the blob's size; the blob; and the generator's recipe.
struct BlobInput {
  uint8_t row = 0;
  /// A bit for each rewrite that keeps the meaning. They apply if there is no blob.
  uint8_t rewrites = 0;
  std::vector<uint8_t> blob;
  std::vector<uint8_t> recipe;

  explicit BlobInput(Bytes input) : row(field<uint8_t>(input, 0)), rewrites(field<uint8_t>(input, 1)) {
    const Bytes blob_bytes = head(tail(input, 3), field<uint8_t>(input, 2));
    const Bytes recipe_bytes = head(tail(input, 3 + blob_bytes.size()), kRecipeSize);
    blob.assign(blob_bytes.begin(), blob_bytes.end());
    recipe.assign(recipe_bytes.begin(), recipe_bytes.end());
  }

  std::vector<uint8_t> bytes() const {
    const Bytes fitting = head(blob, UINT8_MAX);
    std::vector<uint8_t> result = {row, rewrites, static_cast<uint8_t>(fitting.size())};
    std::ranges::copy(fitting, std::back_inserter(result));
    std::ranges::copy(recipe, std::back_inserter(result));
    return result;
  }

  bool is_for_version_3() const { return as_text(recipe).starts_with(kVersion3Mark); }

  /// The blob if it parses, and otherwise the record that it would replace.
  UnwindRecord record() const {
    if (const UnwindResult<UnwindInfo> info = parse_unwind_info(blob, 0)) {
      return to_record(*info);
    }
    const Result<Generated> generated = generate(recipe);
    return generated ? lift(generated->module).entries[row % generated->module.table.size()].record
                     : UnwindRecord{};
  }
};

/// The addresses in a blob's trailer depend on its size, so the entry keeps its own.
void replace_record(DraftEntry& entry, const BlobInput& input) {
  const std::vector<uint8_t>& blob = input.blob;
  // Stored inputs have always had the bytes of a version 3 blob put in place as they are.
  const UnwindResult<UnwindInfo> info = parse_unwind_info(blob, 0).and_then([&](const UnwindInfo& parsed) {
    const bool is_kept_raw =
        parsed.version == 3 && (!input.is_for_version_3() || encode(to_record(parsed)).empty());
    return is_kept_raw ? fail(UnwindError::kVersion3, 0) : UnwindResult<UnwindInfo>(parsed);
  });
  const Rva handler = entry.record.handler;
  entry.is_indirect = false;
  entry.raw = info ? std::nullopt : std::optional(blob);
  entry.record = info ? to_record(*info) : UnwindRecord{};
  entry.record.handler = handler != 0 ? handler : entry.record.handler;
  entry.handler_data.assign(4, 0);
}

Module apply(const BlobInput& input, const Module& original) {
  Draft draft = lift(original);
  const size_t index = input.row % original.table.size();
  if (!input.blob.empty()) {
    replace_record(draft.entries[index], input);
    return lower(draft);
  }
  if (input.is_for_version_3() && (input.rewrites & 8U) != 0) {
    convert_to_version_1(draft, index);
  }
  if ((input.rewrites & 1U) != 0) {
    convert_to_version_2(draft, index);
  }
  if ((input.rewrites & 2U) != 0) {
    lengthen_codes(draft.entries[index]);
  }
  if ((input.rewrites & 4U) != 0) {
    split_into_chain(draft, index);
  }
  if (input.is_for_version_3() && (input.rewrites & 16U) != 0) {
    convert_to_version_3(draft, index);
  }
  return lower(draft);
}

/// A record also says where and how its function is entered. If that changes, so does ground truth.
bool have_same_functions(const Module& left, const Module& right) {
  const auto same = [](const Function& one, const Function& other) {
    const auto frame_of = [](const Function& function) {
      const auto frame =
          function.primary ? describe_record(function.primary->info).machine_frame : std::nullopt;
      // One that comes after the first instruction is the code's own work, and says nothing of the entry.
      const bool is_at_entry = frame && function.entry + frame->offset <= function.start;
      return is_at_entry ? std::optional(frame->has_error_code) : std::nullopt;
    };
    return one.entry == other.entry && one.start == other.start && one.evidence == other.evidence &&
           one.rows == other.rows && one.primary.has_value() == other.primary.has_value() &&
           frame_of(one) == frame_of(other);
  };
  return std::ranges::equal(FunctionIndex(left).functions(), FunctionIndex(right).functions(), same);
}

bool has_wrong_register(const ModuleReport& report) {
  return std::ranges::any_of(report.functions, [](const FunctionReport& function) {
    return std::ranges::any_of(function.findings, [](const Finding& finding) {
      // The other tables are not asked for R30 and R31.
      return (finding.registers & ~kApxBits) != 0 && !blames_unwinder(finding.rule);
    });
  });
}

/// The checker takes any reading of such a record that is right, and the other tables only the usual one.
bool rests_on_open_point(const ModuleReport& report) {
  return std::ranges::any_of(report.functions, [](const FunctionReport& function) {
    return function.find(Rule::kOpenPoint) != nullptr || function.find(Rule::kEpilogPairOrder) != nullptr;
  });
}

bool has_dead_code(const ModuleReport& report) {
  return std::ranges::any_of(report.functions, [](const FunctionReport& one) { return !one.dead.empty(); });
}

/// A change cannot be caught in code that the function's own branches rule out. `changed` has observations.
void drop_findings_in_dead_code(const ModuleReport& changed, ModuleReport& report) {
  const auto has_run = [&](Rva rva) {
    return std::ranges::any_of(changed.functions, [rva](const FunctionReport& function) {
      return std::ranges::binary_search(function.observations, rva, {}, &Observation::rva);
    });
  };
  for (FunctionReport& function : report.functions) {
    const size_t dropped = std::erase_if(function.findings, [&](const Finding& finding) {
      return std::ranges::none_of(finding.rvas, has_run);
    });
    if (dropped != 0 && std::ranges::count(function.findings, Level::kError, &Finding::level) == 0) {
      function.verdict = Verdict::kCorrect;
    }
  }
}

Result<void> test_mutated(Bytes bytes, FuzzSession& session) {
  const BlobInput input(bytes);
  const Result<Generated> original = generate(input.recipe);
  if (!original) {
    return fail(original.error());
  }
  const Module changed = apply(input, original->module);
  // The other functions are as the `generated` target has them.
  const Rva subject = original->module.table[input.row % original->module.table.size()].begin;
  CheckOptions options{.functions = {fmt::format("{:#x}", subject)},
                       .convention = Convention::kWindows,
                       .unwinder = session.unwinder};
  const ModuleReport report = session.checker.check(changed, options);
  if (input.blob.empty()) {
    return require_correct(report).map_error(
        [](const Error& error) { return Error{"after a rewrite that keeps the meaning: " + error.message}; });
  }
  // A record that cannot be used is neither missed nor a false alarm, whatever it would recover.
  const bool is_judged_by_values =
      (require_correct(report) || has_wrong_register(report)) && !rests_on_open_point(report);
  if (const Result<void> survived = require_correct(report, true);
      !survived || !is_judged_by_values || !have_same_functions(original->module, changed)) {
    return survived;
  }
  options.unwinder = unwind_with_tables_of(changed);
  ModuleReport misled = session.checker.check(original->module, options);
  if (has_dead_code(report)) {
    options.unwinder = nullptr;
    options.observe = true;
    drop_findings_in_dead_code(session.checker.check(changed, options), misled);
  }
  const Result<void> keeps_values = require_correct(misled);
  if (!keeps_values && require_correct(report)) {
    return fail("a change is not caught: " + keeps_values.error().message);
  }
  if (keeps_values && has_wrong_register(report)) {
    return fail("a false alarm on a change that alters no value: " + require_correct(report).error().message);
  }
  return {};
}

Result<Case> mutated_case(Bytes bytes) {
  const BlobInput input(bytes);
  return generate(input.recipe).map([&](const Generated& original) {
    return Case{apply(input, original.module)};
  });
}

void mutate_in_place(std::vector<uint8_t>& bytes, size_t capacity, ByteMutator mutate_bytes) {
  const size_t size = std::clamp<size_t>(bytes.size(), 1, capacity);
  bytes.resize(std::min(capacity, size + 16));
  bytes.resize(mutate_bytes(bytes.data(), size, bytes.size()));
}

}  // namespace

constexpr FuzzTarget kMutatedTarget = {"mutated", 3 + UINT8_MAX + kRecipeSize, test_mutated, mutated_case};

std::vector<uint8_t> mutate_blob_input(Bytes bytes, uint64_t seed, ByteMutator mutate_bytes) {
  const std::vector<uint8_t> randomness = seeded_bytes(seed, 0, 32);
  Choices choices(randomness);
  BlobInput input(bytes);
  const unsigned action = choices.below(8);
  if (action < 3) {
    input.blob.clear();
    input.row = static_cast<uint8_t>(choices.below(256));
    input.rewrites = static_cast<uint8_t>(choices.below(input.is_for_version_3() ? 32 : 8));
    if (action != 0) {
      mutate_in_place(input.recipe, kRecipeSize, mutate_bytes);
    }
    return input.bytes();
  }
  UnwindRecord record = input.record();
  if (action != 3) {
    mutate_record(record, choices);
  }
  input.blob = encode(record);
  if (action == 3) {
    mutate_in_place(input.blob, UINT8_MAX, mutate_bytes);
  }
  return input.bytes();
}

std::vector<uint8_t> cross_blob_inputs(Bytes left, Bytes right, uint64_t seed) {
  const std::vector<uint8_t> randomness = seeded_bytes(seed, 0, 8);
  Choices choices(randomness);
  BlobInput child(left);
  child.blob = encode(cross_records(child.record(), BlobInput(right).record(), choices));
  return child.bytes();
}

}  // namespace unspool
