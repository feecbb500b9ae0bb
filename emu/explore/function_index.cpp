#include "emu/explore/function_index.h"

#include <tuple>

#include "decode/unwind/epilog.h"
#include "emu/explore/code_map.h"

namespace unspool {
namespace {

bool describes_existing_frame(const UnwindInfo& info) {
  bool has_frame = false;
  for (const Operation operation : info.operations()) {
    if (operation.kind == Operation::kEpilogPair) {
      continue;
    }
    if (operation.code_offset != 0 || operation.kind == Operation::kMachineFrame) {
      return false;
    }
    has_frame = true;
  }
  return has_frame && info.prolog_size == 0;
}

/// OpenSSL starts some entries in the middle of a routine, which has put RSP in another register by then.
bool takes_rsp_from_register(const Module& module, const Link& primary) {
  const EpilogStep first = decode_epilog_step(module.bytes_at(primary.entry.begin));
  return primary.info.prolog_size != 0 && first.kind == EpilogStep::kLea && first.reg != kRsp;
}

/// The code ahead of a machine frame's operation never runs. V8 starts entries in the padding before a
/// builtin, so that all of the builtin counts as body.
uint32_t dummy_prolog_size(const Module& module, const Link& primary) {
  for (const Operation operation : primary.info.operations()) {
    if (operation.kind == Operation::kMachineFrame) {
      return operation.code_offset;
    }
  }
  const Bytes prolog = head(module.bytes_at(primary.entry.begin), primary.info.prolog_size);
  const bool is_padding = std::ranges::all_of(prolog, [](uint8_t byte) { return byte == 0xcc; });
  return is_padding && prolog.size() < primary.entry.range().size() ? static_cast<uint32_t>(prolog.size())
                                                                    : 0;
}

bool has_entry_at(const std::vector<Function>& functions, Rva rva) {
  return std::ranges::binary_search(functions, rva, {}, &Function::entry);
}

}  // namespace

FunctionIndex::FunctionIndex(const Module& module)
    : module_(module), is_table_sorted_(std::ranges::is_sorted(module.table, {}, &RuntimeFunction::begin)) {
  group_rows();
  find_named_entries();
  find_references();
}

void FunctionIndex::group_rows() {
  struct Row {
    Rva function;
    Rva begin;
    uint32_t index;
  };
  std::vector<Row> rows;
  rows.reserve(module_.table.size());
  for (const RuntimeFunction& entry : module_.table) {
    rows.push_back({function_of(module_, entry), entry.begin, static_cast<uint32_t>(rows.size())});
  }
  std::erase_if(rows, [this](const Row& row) { return module_.table[row.index].is_padding(); });
  std::ranges::sort(rows, {}, [](const Row& row) { return std::tuple(row.function, row.begin, row.index); });
  for (const Row& row : rows) {
    if (functions_.empty() || functions_.back().entry != row.function) {
      functions_.push_back({.entry = row.function});
    }
    Function& function = functions_.back();
    function.rows.push_back(row.index);
    const RuntimeFunction& entry = module_.table[row.index];
    // An empty entry may share its address with the next function, whose record is the one that counts.
    if (const UnwindResult<Link> primary = primary_link(module_, entry);
        primary && (!function.primary || function.primary->entry.range().size() == 0)) {
      function.primary = *primary;
      function.start = function.entry + dummy_prolog_size(module_, *primary);
      const bool is_continuation =
          describes_existing_frame(primary->info) || takes_rsp_from_register(module_, *primary);
      function.evidence = is_continuation ? Function::kColdPart : Function::kCertain;
    }
    if (entry.range().size() != 0) {
      extents_.push_back({entry.range(), static_cast<uint32_t>(functions_.size() - 1)});
    } else {
      empty_entries_.push_back(entry.begin);
    }
  }
  std::ranges::sort(empty_entries_);
  std::ranges::stable_sort(extents_, {}, &Extent::range);
}

void FunctionIndex::find_named_entries() {
  const auto add = [this](Rva rva, Function::Evidence evidence) {
    if (module_.is_code(rva) && !has_entry_at(functions_, rva)) {
      named_entries_.push_back({.entry = rva, .evidence = evidence, .rows = {}, .primary = {}});
    }
  };
  for (const Rva rva : module_.entry_points) {
    add(rva, Function::kCertain);
  }
  for (const Symbol& symbol : module_.symbols) {
    if (symbol.kind < SymbolKind::kLocal) {
      add(symbol.rva, symbol.kind == SymbolKind::kFunction ? Function::kCertain : Function::kNamed);
    }
  }
  std::ranges::sort(named_entries_, {}, [](const Function& f) { return std::tuple(f.entry, f.evidence); });
  const auto repeats = std::ranges::unique(named_entries_, {}, &Function::entry);
  named_entries_.erase(repeats.begin(), repeats.end());
}

/// Scans bytes instead of decoding them. A chance match matters only if it lands inside a jump table.
void FunctionIndex::find_references() {
  constexpr uint8_t kLea = 0x8d;
  for (const Section& section : module_.sections) {
    const std::string_view code = section.executable ? as_text(section.data) : "";
    for (size_t at = code.find(char(kLea), 1); at != std::string_view::npos;
         at = code.find(char(kLea), at + 1)) {
      const bool rip_relative = (field<uint8_t>(section.data, at + 1) & 0xc7U) == 0x05;
      if (rip_relative && (section.data[at - 1] & 0xfbU) == 0x48) {
        references_.push_back(
            static_cast<Rva>(section.range.begin + at + 6 + field<uint32_t>(section.data, at + 2)));
      }
    }
  }
  std::ranges::sort(references_);
}

std::vector<FunctionIndex::Extent>::const_iterator FunctionIndex::extent_after(Rva rva) const {
  return std::ranges::upper_bound(extents_, rva, {}, [](const Extent& extent) { return extent.range.begin; });
}

const Function* FunctionIndex::owner(Rva rva) const {
  const auto after = extent_after(rva);
  if (after == extents_.begin() || !std::prev(after)->range.contains(rva)) {
    return nullptr;
  }
  return &functions_[std::prev(after)->function];
}

Range FunctionIndex::gap_around(Rva rva) const {
  const Section* section = module_.section_at(rva);
  Range gap = section != nullptr ? section->range : Range{};
  const auto after = extent_after(rva);
  if (after != extents_.begin()) {
    gap.begin = std::max(gap.begin, std::prev(after)->range.end);
  }
  if (after != extents_.end()) {
    gap.end = std::min(gap.end, after->range.begin);
  }
  return gap;
}

bool FunctionIndex::starts_function(Rva rva) const {
  const Function* function = owner(rva);
  const bool starts_owner = function != nullptr && (function->entry == rva || function->start == rva);
  return starts_owner || has_entry_at(named_entries_, rva) ||
         (function == nullptr && has_entry_at(functions_, rva));
}

Rva FunctionIndex::next_reference(Rva rva) const {
  return first_after(references_, rva);
}

}  // namespace unspool
