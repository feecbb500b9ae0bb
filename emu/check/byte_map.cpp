#include "emu/check/byte_map.h"

namespace unspool {
namespace {

/// Calls `action(stretch, is_member)` for each stretch of a range, in order.
template <class Action>
void split(const ByteSet& set, Range range, Action action) {
  for (bool is_member = false; range.size() != 0; is_member = !is_member) {
    const Rva end = set.find(range, !is_member);
    if (end != range.begin) {
      action(Range{range.begin, end}, is_member);
    }
    range.begin = end;
  }
}

}  // namespace

ByteMap::ByteMap(const FunctionIndex& index, Decoder& decoder)
    : index_(index),
      module_(index.module()),
      decoder_(decoder),
      executed_(module_),
      data_(module_),
      dead_(module_) {
  add_records();
}

/// JITs and some linkers put the tables among the code.
void ByteMap::add_records() {
  data_.add(
      {module_.table_rva,
       module_.table_rva +
           static_cast<Rva>(module_.table_rva != 0 ? module_.table.size() * sizeof(RuntimeFunction) : 0)});
  for (const RuntimeFunction& row : module_.table) {
    if (!module_.is_code(row.unwind_info)) {
      continue;
    }
    for (UnwindResult<Link> link = first_link(module_, row); link; link = parent_link(module_, *link)) {
      data_.add({link->info.rva, link->info.rva + link->info.size()});
      if (link->info.has_handler()) {
        add_data({link->info.handler_data(), link->info.handler_data()});
      }
      if (!link->info.is_chained()) {
        break;
      }
    }
  }
}

void ByteMap::add_executed(std::span<const Range> ranges) {
  for (const Range range : ranges) {
    executed_.add(range);
  }
}

void ByteMap::add_data(Range range) {
  if (range.size() == 0) {
    open_data_.insert(range.begin);
  }
  data_.add({range.begin, std::max(range.end, range.begin + 1)});
}

std::vector<Range> ByteMap::gaps() const {
  std::vector<Range> gaps;
  for (const Range section : executable_ranges(module_)) {
    split(executed_, section, [&](Range rest, bool is_executed) {
      while (!is_executed && (rest.begin = skip_padding(module_, decoder_, rest)) < rest.end) {
        const Range piece = index_.piece_around(rest.begin);
        const Rva end = std::clamp(piece.end, rest.begin + 1, rest.end);
        if (index_.owner(rest.begin) == nullptr) {
          gaps.push_back({rest.begin, end});
        }
        rest.begin = end;
      }
    });
  }
  return gaps;
}

Range ByteMap::trim(Range gap) const {
  for (Rva before = kNoRva; gap.begin != before && gap.size() != 0;) {
    before = gap.begin;
    gap.begin = executed_.find(gap, false);
    gap.begin = dead_.find(gap, false);
    gap.begin = data_.contains(gap.begin) ? data_.find(gap, false) : skip_padding(module_, decoder_, gap);
    if (open_data_.contains(before) && gap.begin != before) {
      gap = skip_to_next_start(gap);
    }
  }
  return gap;
}

Range ByteMap::skip_to_next_start(Range gap) const {
  constexpr uint8_t kBreakpoint = 0xcc;
  constexpr uint8_t kNop = 0x90;
  constexpr uint8_t kReturn = 0xc3;
  // Code that is built for size has no padding between its functions.
  for (Rva rva = gap.begin; index_.lacks_table() && gap.contains(rva);) {
    const Instruction instruction = decoder_.decode(module_, rva);
    rva = instruction.next();
    if (instruction.flows(Flow::kReturn) || instruction.flows(Flow::kJump) || executed_.contains(rva)) {
      return {rva, gap.end};
    }
  }
  const Bytes bytes = head(module_.bytes_at(gap.begin), executed_.find(gap, true) - gap.begin);
  for (Rva offset = 2; offset < bytes.size(); ++offset) {
    const uint8_t last = bytes[offset - 1];
    const bool is_aligned = (gap.begin + offset) % 16 == 0;
    const bool ends_long_nop =
        is_aligned &&
        as_text(bytes.first(offset)).substr(offset - std::min<Rva>(offset, 8)).find("\x0f\x1f") !=
            std::string_view::npos;
    if ((last == kBreakpoint && (is_aligned || bytes[offset - 2] == kBreakpoint)) || ends_long_nop ||
        (is_aligned && (last == kNop || last == kReturn)) ||
        (index_.is_anonymous() && (gap.begin + offset) % 8 == 0)) {
      return {gap.begin + offset, gap.end};
    }
  }
  return {gap.begin + std::max<Rva>(static_cast<Rva>(bytes.size()), 1), gap.end};
}

void ByteMap::account_unknown(Range range, ModuleReport& report) const {
  const Rva begin = skip_padding(module_, decoder_, range);
  Rva end = begin;
  for (Rva rva = begin; rva < range.end; rva = skip_padding(module_, decoder_, {end, range.end})) {
    end = std::min(decoder_.decode(module_, rva).next(), range.end);
  }
  report.bytes.unknown += end - begin;
  report.bytes.padding += range.size() - (end - begin);
  if (end != begin) {
    report.unknown.push_back({begin, end});
  }
}

void ByteMap::account(ModuleReport& report) {
  for (const Rva begin : open_data_) {
    const Range rest{
        begin,
        begin + static_cast<Rva>(head(module_.bytes_at(begin), index_.next_reference(begin) - begin).size())};
    const auto next = open_data_.upper_bound(begin);
    const Rva end =
        std::min({rest.end, index_.piece_around(begin).end, next != open_data_.end() ? *next : kNoRva});
    data_.add({begin, executed_.find({begin, end}, true)});
  }
  ByteAccount& bytes = report.bytes;
  const auto account_idle = [&](Range range, bool is_data) {
    bytes.data += is_data ? range.size() : 0;
    split(dead_, is_data ? Range() : range, [&](Range rest, bool is_dead) {
      bytes.dead += is_dead ? rest.size() : 0;
      if (!is_dead) {
        account_unknown(rest, report);
      }
    });
  };
  for (const Range section : executable_ranges(module_)) {
    split(executed_, section, [&](Range range, bool is_executed) {
      bytes.checked += is_executed ? range.size() : 0;
      split(data_, is_executed ? Range() : range, account_idle);
    });
  }
}

}  // namespace unspool
