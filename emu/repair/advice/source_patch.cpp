#include "emu/repair/advice/source_patch.h"

#include <fmt/format.h>

#include "decode/build/table_edit.h"
#include "emu/repair/advice/advice.h"
#include "emu/repair/advice/placement.h"
#include "emu/repair/atlas.h"
#include "emu/repair/epilogs.h"

namespace unspool {

class SourcePatch::ModulePatcher {
 public:
  ModulePatcher(SourcePatch& patch, const Module& module, Sources& sources, repair::Atlas& atlas,
                std::span<const repair::Territory> territories)
      : patch_(patch),
        module_(module),
        sources_(sources),
        atlas_(atlas),
        table_(sources.table()),
        entrances_(atlas.index(), territories) {}

  /// Must come before `add`, for all the functions.
  void find_lines(const FunctionReport& function, const repair::Territory& territory) {
    if (sources_.table().find(function.rva) != nullptr) {
      return;
    }
    if (!fallback_) {
      fallback_ = patch_.source_.empty() ? sources_.likely_file().path : patch_.source_;
    }
    const SourceFile& file = sources_.file(*fallback_);
    if (const std::optional<Syntax> syntax = patch_.syntax_ ? patch_.syntax_ : file.syntax) {
      repair::align_with_source(module_, {territory.entry, territory.ranges.back().end}, function.name, file,
                                *syntax, table_.add_file(*fallback_), table_);
      table_.sort();
    }
  }

  Result<void> add(const FunctionReport& function, const repair::Territory& territory) {
    if (repair::needs_version_3(territory) ||
        repair::has_apx(atlas_.module(), atlas_.decoder(0), territory)) {
      return fail("--patch does not support version 3 or APX code");
    }
    const LineTable::Row* row = table_.find(function.rva);
    if (row == nullptr) {
      return fail(
          fallback_->empty()
              ? "its source is not known: assemble it with -g, or give --source"
              : fmt::format("it has no line numbers, and is not spelled out in {}: assemble it with -g",
                            *fallback_));
    }
    const SourceFile& file = sources_.file(table_.path(*row));
    if (!file.syntax || file.lines.empty()) {
      return fail(fmt::format("its source, {}, is not {}", file.path, file.syntax ? "found" : "assembly"));
    }
    if (patch_.syntax_ && patch_.syntax_ != file.syntax) {
      return fail(fmt::format("its source, {}, is not for the assembler that --syntax names", file.path));
    }
    const std::optional<Rva> origin = first_free_address(module_);
    const std::optional<repair::Revision> revision =
        origin ? repair::revise(atlas_.index(), atlas_.decoder(0), territory, *origin, entrances_)
               : std::nullopt;
    if (!revision || !revision->obstacles.empty() || !revision->changes_anything()) {
      const bool has_reason = revision && !revision->obstacles.empty();
      const bool is_restrained = revision && !revision->restraint.empty();
      return fail(fmt::format("no one record describes its code{}{}",
                              has_reason ? "; for that, " + revision->obstacles.front() : "",
                              is_restrained ? "; that is left to you, since " + revision->restraint : ""));
    }
    const auto numbered = numbered_.try_emplace(row->file, module_, table_, file, row->file).first;
    if (const std::optional<std::string> hazard = find_hazard(numbered->second, *revision, function.name)) {
      return fail(*hazard);
    }
    const repair::Dialect dialect(*file.syntax, repair::is_intel_at(file, row->line), function.name,
                                  *revision);
    return place_revision(numbered->second, *revision, dialect).map([&](const repair::TextEdits& edits) {
      File& patched = patch_.files_.try_emplace(file.path, File{file}).first->second;
      if (patched.patched.insert(row->line).second) {
        patched.edits.add(edits);
      }
    });
  }

 private:
  SourcePatch& patch_;
  const Module& module_;
  Sources& sources_;
  repair::Atlas& atlas_;
  LineTable table_;
  repair::Entrances entrances_;
  /// The source of code that has no line numbers.
  std::optional<std::string> fallback_;
  std::map<uint32_t, repair::NumberedSource> numbered_;
};

std::vector<SourcePatch::Omission> SourcePatch::add(Checker& checker, const Module& module, Sources& sources,
                                                    const CheckOptions& checking,
                                                    const ModuleReport& report) {
  std::vector<Rva> entries;
  std::map<Rva, Omission> omissions;
  for (const FunctionReport& function : report.functions) {
    const auto is_beyond_advice = [](const Finding& finding) {
      return finding.level() == Level::kError && !can_be_advised_on(finding);
    };
    const auto beyond = std::ranges::find_if(function.findings, is_beyond_advice);
    if (beyond != function.findings.end()) {
      omissions[function.rva] = {&function, beyond->message, beyond->rule != Rule::kContextSwitch};
    } else if (function.verdict == Verdict::kWrong) {
      omissions[function.rva] = {&function, "its code is a part of another function"};
      entries.push_back(function.rva);
    }
  }
  repair::Atlas atlas(checker, module, report, checking);
  atlas.add(entries, false);
  std::vector<repair::Territory> territories = atlas.territories();
  std::erase_if(territories, [&](const repair::Territory& one) {
    return !std::ranges::binary_search(entries, one.entry);
  });
  ModulePatcher patcher(*this, module, sources, atlas, territories);
  for (const repair::Territory& territory : territories) {
    patcher.find_lines(*omissions[territory.entry].function, territory);
  }
  for (const repair::Territory& territory : territories) {
    Omission& omission = omissions[territory.entry];
    if (const Result<void> added = patcher.add(*omission.function, territory)) {
      omissions.erase(territory.entry);
    } else {
      const std::optional<Rva> origin = first_free_address(module);
      omission.reason = added.error().message;
      omission.can_be_repaired = origin && repair::can_be_repaired(atlas, territory, *origin);
    }
  }
  std::vector<Omission> list;
  std::ranges::transform(omissions, std::back_inserter(list), [](const auto& entry) { return entry.second; });
  return list;
}

std::string SourcePatch::text() const {
  std::string diff;
  for (const auto& [path, file] : files_) {
    diff += file.edits.unified_diff(file.source);
  }
  return diff;
}

}  // namespace unspool
