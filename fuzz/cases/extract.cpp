#include "fuzz/cases/extract.h"

#include <fmt/format.h>

#include <set>

#include "decode/tables/handler_data.h"
#include "emu/explore/function_index.h"
#include "emu/machine/decoder.h"
#include "fuzz/cases/draft.h"

namespace unspool {
namespace {

/// Sorted, with those that touch joined.
std::vector<Range> merged(std::vector<Range> ranges) {
  std::ranges::sort(ranges);
  std::vector<Range> result;
  for (const Range range : ranges) {
    if (!result.empty() && range.begin <= result.back().end) {
      result.back().end = std::max(result.back().end, range.end);
    } else if (range.size() != 0) {
      result.push_back(range);
    }
  }
  return result;
}

class Extractor {
 public:
  Extractor(const Case& source, Checker& checker)
      : source_(source), module_(source.module), index_(module_), checker_(checker) {}

  std::vector<FunctionReport> check(const Module& module, const std::string& selector) {
    return checker_
        .check(module,
               source_.with_convention({.functions = {selector}, .convention = convention_, .observe = true}))
        .functions;
  }

  void add(const FunctionReport& function) {
    convention_ = convention_.value_or(function.convention);
    entries_.insert(function.rva);
    std::ranges::copy(function.tables, std::back_inserter(ranges_));
    add_owner_of(function.rva);
    for (const Observation& seen : function.observations) {
      add_owner_of(seen.rva);
      const Instruction instruction = decoder_.decode(module_, seen.rva);
      ranges_.push_back({seen.rva, instruction.next()});
      if (instruction.form != nullptr && instruction.form->is_direct) {
        targets_.insert(instruction.target());
      } else if (instruction.form != nullptr && instruction.form->memory.rip_relative) {
        // Through an address that it only takes, the code may read any of the first few fields.
        const uint32_t size = instruction.form->memory.reads ? instruction.form->memory.size : 32;
        if (instruction.form->memory.reads || !module_.is_code(instruction.reference())) {
          constants_.push_back({instruction.reference(), instruction.reference() + size});
        }
      }
    }
  }

  /// Constants decide branches, and an object's handler data may name its undefined symbols.
  void add_constants() {
    std::ranges::move(std::exchange(constants_, {}), std::back_inserter(ranges_));
    for (const Import& import : module_.imports) {
      if (module_.section_at(import.rva) == nullptr) {
        targets_.insert(import.rva);
      }
    }
  }

  /// Callees may keep registers that the convention lets them change, or never return.
  void add_callees() {
    for (const Rva target : std::set<Rva>(targets_)) {
      if (module_.is_code(target) && !holds(merged(ranges_), target)) {
        std::ranges::for_each(check(module_, fmt::format("{:#x}", target)),
                              [this](const FunctionReport& callee) { add(callee); });
      }
    }
  }

  Case build() {
    std::vector<RuntimeFunction> rows;
    rows.reserve(rows_.size());
    for (const uint32_t row : rows_) {
      rows.push_back(module_.table[row]);
    }
    Draft draft = lift(module_, rows);
    draft.module = Module{.image_base = module_.image_base};
    const std::vector<Range> ranges = merged(ranges_);
    for (const Range range : ranges) {
      const Section* section = module_.section_at(range.begin);
      if (section != nullptr && (section->executable || !section->writable)) {
        add_section(draft.module, range.begin, head(module_.bytes_at(range.begin), range.size()),
                    section->executable);
      }
    }
    add_names(ranges, draft.module);
    sort_module(draft.module);
    return {.module = lower(draft),
            .convention = convention_ != Convention::kWindows ? convention_ : std::nullopt};
  }

 private:
  static bool holds(const std::vector<Range>& ranges, Rva rva) {
    const auto after = std::ranges::upper_bound(ranges, rva, {}, &Range::begin);
    return after != ranges.begin() && std::prev(after)->contains(rva);
  }

  void add_owner_of(Rva rva) {
    const Function* owner = index_.owner(rva);
    if (owner == nullptr || rows_.contains(owner->rows.front())) {
      return;
    }
    entries_.insert(owner->entry);
    for (const uint32_t row : owner->rows) {
      rows_.insert(row);
      ranges_.push_back(module_.table[row].range());
    }
    if (owner->primary && owner->primary->info.has_handler()) {
      add_handler_data(*owner->primary);
    }
  }

  void add_handler_data(const Link& primary) {
    targets_.insert(primary.info.handler);
    const HandlerData data = read_handler_data(module_, primary);
    targets_.insert(data.funclets.begin(), data.funclets.end());
    // They hold the addresses at which the function goes on.
    std::ranges::for_each(data.catch_funclets, [this](Rva funclet) { add_owner_of(funclet); });
    for (const Bytes source : data.sources) {
      for (const Section& section : module_.sections) {
        const uintptr_t offset =
            std::bit_cast<uintptr_t>(source.data()) - std::bit_cast<uintptr_t>(section.data.data());
        const auto rva = static_cast<Rva>(section.range.begin + offset);
        if (offset < section.data.size() && rva != primary.info.handler_data()) {
          ranges_.push_back({rva, rva + static_cast<Rva>(source.size())});
        }
      }
    }
  }

  void add_names(const std::vector<Range>& ranges, Module& result) const {
    const auto name_of = [&](Rva rva) {
      const Import* import = module_.import_at(rva);
      const std::string_view name = import != nullptr ? import->name : module_.name_at(rva);
      return result.keep(name.empty() ? fmt::format("sub_{:x}", rva) : std::string(name));
    };
    for (const Rva entry : entries_) {
      result.symbols.push_back({entry, SymbolKind::kFunction, name_of(entry), true});
    }
    for (const Rva target : targets_) {
      if (!holds(ranges, target) && (module_.is_code(target) || module_.import_at(target) != nullptr)) {
        result.imports.push_back({target, name_of(target)});
      }
    }
  }

  const Case& source_;
  const Module& module_;
  FunctionIndex index_;
  Checker& checker_;
  Decoder decoder_;
  std::optional<Convention> convention_;
  std::set<uint32_t> rows_;
  std::set<Rva> entries_;
  std::set<Rva> targets_;
  std::vector<Range> ranges_;
  std::vector<Range> constants_;
};

bool have_same_result(const FunctionReport& left, const FunctionReport& right) {
  const auto same = [](const Finding& one, const Finding& other) {
    return one.rule == other.rule && one.rvas == other.rvas;
  };
  return left.verdict == right.verdict && std::ranges::equal(left.findings, right.findings, same);
}

}  // namespace

void record_expectation(Case& subject, Checker& checker) {
  subject.expected = Expectation::of(checker.check(subject.module, subject.with_convention({})));
}

Result<Extraction> extract(const Case& source, const std::string& selector, Checker& checker) {
  Extractor extractor(source, checker);
  const std::vector<FunctionReport> selected = extractor.check(source.module, selector);
  if (selected.empty()) {
    return fail(fmt::format("no function matches {}", selector));
  }
  const FunctionReport& function = selected.front();
  extractor.add(function);
  Extraction extraction;
  // The least that gives the same result: the function alone, then its constants, then three levels of
  // callees.
  constexpr int kStages = 5;
  for (int stage = 0; stage < kStages && !extraction.is_faithful; ++stage) {
    if (stage > 1) {
      extractor.add_callees();
    }
    if (stage > 0) {
      extractor.add_constants();
    }
    Case candidate = extractor.build();
    const std::vector<FunctionReport> copy =
        extractor.check(candidate.module, fmt::format("{:#x}", function.rva));
    extraction.is_faithful = !copy.empty() && have_same_result(function, copy.front());
    if (stage == 0 || extraction.is_faithful) {
      extraction.result = std::move(candidate);
    }
  }
  if (std::ranges::none_of(extraction.result.module.sections, &Section::executable)) {
    return fail(fmt::format("{} has no code to extract", selector));
  }
  record_expectation(extraction.result, checker);
  return extraction;
}

}  // namespace unspool
