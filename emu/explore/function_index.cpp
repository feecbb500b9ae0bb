#include "emu/explore/function_index.h"

#include <tuple>

#include "decode/unwind/epilog.h"
#include "emu/host/parallel.h"

namespace unspool {
namespace {

/// OpenSSL starts some entries in the middle of a routine, which has put RSP in another register by then.
bool takes_rsp_from_register(const Module& module, const Link& primary) {
  const EpilogStep first = decode_epilog_step(module.bytes_at(primary.entry.begin));
  return primary.info.prolog_size != 0 && first.kind == EpilogStep::kLea && first.reg != kRsp;
}

/// V8 starts entries in the padding before a builtin, so that all of the builtin counts as body. A machine
/// frame may have a dummy prolog of nops.
uint32_t leading_padding(const Module& module, const Link& primary, const Description& description) {
  constexpr char kBreakpoint = char(0xcc);
  constexpr char kNop = char(0x90);
  const std::string_view code =
      as_text(head(module.bytes_at(primary.entry.begin), primary.entry.range().size()));
  const size_t size = description.machine_frame
                          ? std::min<size_t>(code.find_first_not_of(std::string{kBreakpoint, kNop}),
                                             description.machine_frame->offset)
                          : code.find_first_not_of(kBreakpoint);
  return size < code.size() ? static_cast<uint32_t>(size) : 0;
}

bool are_disjoint(const std::vector<RuntimeFunction>& table) {
  const auto collide = [](const RuntimeFunction& row, const RuntimeFunction& next) {
    return row.end > next.begin || row.begin > row.end || (row.begin == next.begin && row.end > next.end);
  };
  return std::ranges::adjacent_find(table, collide) == table.end();
}

bool has_entry_at(const std::vector<Function>& functions, Rva rva) {
  return std::ranges::binary_search(functions, rva, {}, &Function::entry);
}

bool is_linked(const Module& module) {
  return !module.entry_points.empty() || !module.relocations.empty() ||
         std::ranges::count(module.symbols, SymbolKind::kExported, &Symbol::kind) > 0;
}

}  // namespace

FunctionIndex::FunctionIndex(const Module& module, unsigned jobs)
    : module_(module),
      lacks_table_(module.table.empty() && is_linked(module)),
      is_table_sorted_(std::ranges::is_sorted(module.table, {}, &RuntimeFunction::begin)),
      are_rows_disjoint_(are_disjoint(module.table)) {
  constexpr size_t kRowsWorthAThread = 1000;
  const auto read_table = [this] {
    group_rows();
    index_extents();
    find_named_entries();
  };
  const auto read_code = [this] {
    find_references();
    find_narrow_arrays();
  };
  side_by_side(module.table.size() >= kRowsWorthAThread ? jobs : 1, read_table, read_code);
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
  const auto order = [](const Row& row) { return std::tuple(row.function, row.begin, row.index); };
  if (!std::ranges::is_sorted(rows, {}, order)) {
    std::ranges::stable_sort(rows, {}, order);
  }
  functions_.reserve(rows.size());
  extents_.reserve(rows.size());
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
      set_primary(function, *primary);
    }
    if (entry.range().size() != 0) {
      extents_.push_back({entry.range(), static_cast<uint32_t>(functions_.size() - 1)});
    } else {
      empty_entries_.push_back(entry.begin);
    }
  }
  std::ranges::sort(empty_entries_);
  if (!std::ranges::is_sorted(extents_, {}, &Extent::range)) {
    std::ranges::stable_sort(extents_, {}, &Extent::range);
  }
}

void FunctionIndex::index_extents() {
  const uint64_t last = extents_.empty() ? 0 : extents_.back().range.begin;
  stretch_bits_ = static_cast<unsigned>(std::bit_width(last / (extents_.size() + 1)));
  uint32_t position = 0;
  for (uint64_t stretch = 0; stretch <= (last >> stretch_bits_) + 1; ++stretch) {
    while (position < extents_.size() && extents_[position].range.begin < stretch << stretch_bits_) {
      ++position;
    }
    first_extents_.push_back(position);
  }
}

void FunctionIndex::set_primary(Function& function, const Link& primary) const {
  const Description description = describe_record(primary.info);
  function.primary = primary;
  function.claims_machine_frame = description.machine_frame.has_value();
  function.start = function.entry;
  function.evidence = Function::kCertain;
  if (is_public(function.entry) && !description.machine_frame) {
    return;
  }
  function.start += leading_padding(module_, primary, description);
  if (description.starts_with_frame || takes_rsp_from_register(module_, primary)) {
    function.evidence = Function::kFragment;
  }
}

bool FunctionIndex::is_public(Rva rva) const {
  const auto is_visible = [](const Symbol& symbol) {
    return symbol.kind < SymbolKind::kLocal && !symbol.is_static;
  };
  return std::ranges::binary_search(module_.entry_points, rva) ||
         std::ranges::any_of(std::ranges::equal_range(module_.symbols, rva, {}, &Symbol::rva), is_visible);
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
  std::ranges::transform(named_entries_, std::back_inserter(other_starts_), &Function::entry);
  for (const Function& function : functions_) {
    if (owner(function.entry) == nullptr) {
      other_starts_.push_back(function.entry);
    }
  }
  sort_unique(other_starts_);
}

/// Scans bytes instead of decoding them. A chance match matters only if it lands in a jump table or dead
/// code.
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
  references_.insert(references_.end(), module_.pointer_targets.begin(), module_.pointer_targets.end());
  sort_unique(references_);
}

/// Intel's compilers put the one- and two-byte jump tables of all functions side by side, and check no index.
void FunctionIndex::find_narrow_arrays() {
  for (const Section& section : module_.sections) {
    const std::string_view code = section.executable ? as_text(section.data) : "";
    for (const char opcode : {char(0xb6), char(0xb7)}) {
      for (size_t at = code.find(opcode, 1); at != std::string_view::npos; at = code.find(opcode, at + 1)) {
        const bool is_indexed = (field<uint8_t>(section.data, at + 1) & 0xc7U) == 0x84;
        if (is_indexed && section.data[at - 1] == 0x0f) {
          narrow_arrays_.push_back(field<Rva>(section.data, at + 3));
        }
      }
    }
  }
  sort_unique(narrow_arrays_);
}

Rva FunctionIndex::next_narrow_array(Rva rva) const {
  return first_after(narrow_arrays_, rva);
}

std::vector<FunctionIndex::Extent>::const_iterator FunctionIndex::extent_after(Rva rva) const {
  const size_t stretch = std::min<uint64_t>(uint64_t{rva} >> stretch_bits_, first_extents_.size() - 2);
  return std::ranges::upper_bound(extents_.begin() + first_extents_[stretch],
                                  extents_.begin() + first_extents_[stretch + 1], rva, {},
                                  [](const Extent& extent) { return extent.range.begin; });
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

Range FunctionIndex::piece_around(Rva rva) const {
  return owner(rva) != nullptr ? std::prev(extent_after(rva))->range : gap_around(rva);
}

bool FunctionIndex::starts_function(Rva rva) const {
  const Function* function = owner(rva);
  const bool starts_owner = function != nullptr && (function->entry == rva || function->start == rva);
  return starts_owner || std::ranges::binary_search(other_starts_, rva) ||
         (function == nullptr && called_.contains(rva));
}

Rva FunctionIndex::next_named_entry(Rva rva) const {
  const auto after = std::ranges::upper_bound(named_entries_, rva, {}, &Function::entry);
  return after != named_entries_.end() ? after->entry : kNoRva;
}

std::span<const Rva> FunctionIndex::references_in(Range range) const {
  const auto first = std::ranges::lower_bound(references_, range.begin);
  return {first, std::find_if(first, references_.end(), [range](Rva rva) { return rva >= range.end; })};
}

Rva FunctionIndex::next_reference(Rva rva) const {
  return first_after(references_, rva);
}

}  // namespace unspool
