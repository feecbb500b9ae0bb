#include "tests/bench/planted_handler_changes.h"

#include <fmt/format.h>

#include <map>
#include <set>

#include "emu/check/handlers/routines.h"
#include "fuzz/generator/choices.h"
#include "tests/bench/dispatch_model.h"
#include "tests/bench/planted_changes.h"
#include "tests/support/programs.h"

namespace unspool::test {
namespace {

/// A stripped image's formats are known from what most of its data holds, so each round leaves most alone.
constexpr size_t kRounds = 8;

using Tally = std::map<std::string, PlantedChanges>;

struct Victim {
  const Link* primary;
  HandlerLayout layout;
  std::vector<Rva> addresses;
};

/// By a linear sweep. Only scope tables are meant for faults.
std::vector<Rva> raising_addresses(const Module& module, const FunctionReport& function, const Victim& victim,
                                   Decoder& decoder) {
  std::vector<Rva> addresses;
  for (const Range part : function.parts) {
    const RuntimeFunction* row = module.find_entry(part.begin);
    if (row == nullptr || function_of(module, *row) != function.rva) {
      continue;
    }
    for (Rva rva = part.begin; part.contains(rva); rva = decoder.decode(module, rva).next()) {
      const Instruction instruction = decoder.decode(module, rva);
      const MemoryOperand memory = instruction.form != nullptr ? instruction.form->memory : MemoryOperand{};
      if (instruction.flows(Flow::kCall)) {
        addresses.push_back(instruction.next());
      } else if (victim.layout.format == HandlerData::kScopeTable && (memory.reads || memory.writes) &&
                 memory.base != kRsp && !memory.rip_relative) {
        addresses.push_back(rva);
      }
    }
  }
  return addresses;
}

/// A copy of a module whose bytes can be changed.
class Scratch {
 public:
  explicit Scratch(Module original) : module(std::move(original)) {
    for (Section& section : module.sections) {
      bytes_.push_back(module.keep(std::vector<uint8_t>(section.data.begin(), section.data.end())));
      section.data = bytes_.back();
    }
  }

  /// Flips one bit of the field, or adds up to 16 either way.
  void change(Range range, Choices& choices) {
    const Section* section = module.section_at(range.begin);
    const auto bytes =
        bytes_[section - module.sections.data()].subspan(range.begin - section->range.begin, range.size());
    uint64_t value = 0;
    std::memcpy(&value, bytes.data(), bytes.size());
    const uint64_t distance = 1 + choices.below(16);
    const uint64_t bit = uint64_t{1} << choices.below(8 * bytes.size());
    value = choices.pick({value ^ bit, value ^ bit, value + distance, value - distance});
    std::memcpy(bytes.data(), &value, bytes.size());
  }

  Module module;

 private:
  std::vector<std::span<uint8_t>> bytes_;
};

std::string title_of(HandlerLayout layout) {
  if (layout.format == HandlerData::kUnknown) {
    return "/GS alone";
  }
  return fmt::format("{}{}", format_name(layout.format), layout.has_cookie ? " with /GS" : "");
}

void run_round(const Module& module, const std::vector<Victim>& victims, size_t round, Checker& checker,
               Tally& tally) {
  Scratch scratch(module);
  // Functions may share data, and each is to meet one change alone.
  std::set<Range> used;
  std::set<Range> changed;
  std::vector<const Victim*> altered;
  for (size_t index = round; index < victims.size(); index += kRounds) {
    const Victim& victim = victims[index];
    const Dispatches before = model_dispatches(module, *victim.primary, victim.layout, victim.addresses);
    const std::vector<uint8_t> randomness = seeded_bytes(1, victim.primary->entry.begin, 8);
    const Range range = before.fields[field<uint32_t>(randomness, 0) % before.fields.size()];
    if (used.contains(range) || module.bytes_at(range.begin).size() < range.size() ||
        std::ranges::any_of(before.fields, [&](Range one) { return changed.contains(one); })) {
      continue;
    }
    Choices choices(tail(randomness, 4));
    scratch.change(range, choices);
    changed.insert(range);
    used.insert(before.fields.begin(), before.fields.end());
    if (model_dispatches(scratch.module, *victim.primary, victim.layout, victim.addresses).steps !=
        before.steps) {
      altered.push_back(&victim);
    }
  }
  const ModuleReport after = checker.check(scratch.module, {.jobs = 0});
  for (const Victim* victim : altered) {
    const Rva rva = victim->primary->entry.begin;
    const auto function = std::ranges::lower_bound(after.functions, rva, {}, &FunctionReport::rva);
    PlantedChanges& counts = tally[title_of(victim->layout)];
    ++counts.planted;
    counts.caught +=
        function != after.functions.end() && function->rva == rva && !function->findings.empty() ? 1U : 0U;
  }
}

void plant_in(const Module& module, Checker& checker, Tally& tally) {
  Decoder decoder;
  const FunctionIndex index(module);
  const HandlerRoutines routines(index, decoder);
  std::vector<Victim> victims;
  for (const FunctionReport& function : checker.check(module, {.jobs = 0}).functions) {
    const Function* owner = index.owner(function.rva);
    if (!function.findings.empty() || owner == nullptr || owner->entry != function.rva || !owner->primary ||
        !owner->primary->info.has_handler()) {
      continue;
    }
    const std::optional<HandlerLayout> layout = routines.layout_of(owner->primary->info.handler);
    // An FH3 funclet has its parent's data, and the findings go to the parent.
    if (!layout ||
        (layout->format == HandlerData::kCxx3 && read_handler_data(module, *owner->primary).is_for_funclet)) {
      continue;
    }
    Victim victim{&*owner->primary, *layout};
    victim.addresses = raising_addresses(module, function, victim, decoder);
    if (!victim.addresses.empty()) {
      victims.push_back(std::move(victim));
    }
  }
  for (size_t round = 0; round < std::min(kRounds, victims.size()); ++round) {
    run_round(module, victims, round, checker, tally);
  }
}

}  // namespace

void survey_handler_data(const std::vector<std::filesystem::path>& paths, Checker& checker) {
  Tally tally;
  for (const std::filesystem::path& path : paths) {
    plant_in(load_case(path).module, checker, tally);
  }
  fmt::print("\n| Handler data | Planted changes caught |\n|---|---|\n");
  for (const auto& [title, counts] : tally) {
    fmt::print("| {} | {} of {} ({:.1f}%) |\n", title, counts.caught, counts.planted,
               100.0 * static_cast<double>(counts.caught) / static_cast<double>(counts.planted));
  }
}

}  // namespace unspool::test
