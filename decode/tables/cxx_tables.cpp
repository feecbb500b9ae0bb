#include "decode/tables/cxx_tables.h"

#include <utility>

namespace unspool {

CxxTables::CxxTables(const Module& module, const Link& primary, HandlerData::Format format)
    : module_(module), function_(primary.entry.range()), data_{.format = format} {
  const Bytes pointer = head(module.bytes_at(primary.info.handler_data()), sizeof(Rva));
  info_ = load<Rva>(pointer).value_or(kNoRva);
  data_.sources.push_back(pointer);
}

bool CxxTables::take_row() {
  // Try blocks may share one list of catches, so the size of the data does not bound the total.
  if (++rows_taken_ > 4 * kMostHandlerRows) {
    malformed("the tables of the data at {:#x} do not end", info_);
  }
  return !data_.has_flaw(HandlerData::Flaw::kMalformed);
}

void CxxTables::malformed(std::string_view text, int64_t value) {
  data_.add_flaw(HandlerData::Flaw::kMalformed, text, value);
}

void CxxTables::add_state(int64_t next, std::optional<Rva> funclet) {
  // The handler walks down from state to state, and stops only at a lower one.
  if (next != kNoState && !exists(next)) {
    data_.add_flaw(HandlerData::Flaw::kState, "state {} does not lead to an earlier state",
                   std::ssize(passes_));
  }
  if (funclet) {
    data_.add_funclet(module_, *funclet, data_.funclets);
  }
  const uint8_t later = exists(next) ? passes_[next] : 0;
  passes_.push_back(funclet ? kFlagTerminationHandler : later);
}

void CxxTables::add_try(int64_t low, int64_t high, int64_t highest_catch) {
  if (!exists(low) || !exists(highest_catch) || high < low || highest_catch < high) {
    data_.add_flaw(HandlerData::Flaw::kState,
                   "the try block from state {} on has states that do not exist or do not ascend", low);
    return;
  }
  data_.try_actions.push_back({static_cast<Rva>(low - kNoState), static_cast<Rva>(high + 1 - kNoState)});
  try_ends_.resize(passes_.size());
  try_ends_[low] = std::max(try_ends_[low], high + 1);
}

void CxxTables::add_catch(const Catch& block) {
  data_.add_funclet(module_, block.funclet, data_.catch_funclets);
  if (block.object != 0) {
    data_.slots.push_back({"the caught object", block.object});
  }
  // Only an image is sure to hold its types. An object may import them, and a case leaves them out.
  if (block.type == 0 || module_.table_rva == 0) {
    return;
  }
  // Two pointers come ahead of the type's name. The second is the runtime's, and starts as null.
  constexpr size_t kNameOffset = 16;
  const Bytes type = head(module_.bytes_at(block.type), kNameOffset + 1);
  if (type.size() <= kNameOffset || field<uint64_t>(type, 8) != 0) {
    data_.add_flaw(HandlerData::Flaw::kTarget, "a catch names {:#x} as its type, which is no type descriptor",
                   block.type);
  }
}

void CxxTables::start_addresses(bool is_own) {
  close_row(kNoRva);
  is_own_ = is_own;
  int64_t end = 0;
  for (int64_t state = 0; state < std::ssize(try_ends_); ++state) {
    end = std::max(end, try_ends_[state]);
    passes_[state] |= state < end ? kFlagExceptionHandler : 0;
  }
  try_ends_.clear();
}

void CxxTables::add_address(Rva rva, int64_t state) {
  using Flaw = HandlerData::Flaw;
  if (has_open_row_ && rva < data_.rows.back().range.begin) {
    data_.add_flaw(Flaw::kOrder, "the state for {:#x} comes after that of a higher address", rva);
  }
  // A row may begin one byte after the label that ends a section.
  if (!module_.is_code(rva) && !module_.is_code(rva - 1) && !module_.is_code(rva - 2)) {
    data_.add_flaw(Flaw::kOutside, "a state begins at {:#x}, which is not code", rva);
  }
  if (state != kNoState && !exists(state)) {
    data_.add_flaw(Flaw::kState, "the code from {:#x} on has a state that does not exist", rva);
  }
  close_row(rva);
  data_.rows.push_back({.range = {rva, kNoRva},
                        .action = static_cast<uint64_t>(state - kNoState),
                        .passes = exists(state) ? passes_[state] : uint8_t{0}});
  has_open_row_ = true;
}

void CxxTables::close_row(Rva end) {
  if (!std::exchange(has_open_row_, false)) {
    return;
  }
  HandlerData::Row& row = data_.rows.back();
  row.range.end = end;
  const Range guarded{row.range.begin, end == kNoRva ? function_.end : end};
  if (is_own_ && row.action != 0 && guarded.size() != 0) {
    data_.guards.push_back({guarded, 0});
  }
}

HandlerData CxxTables::finish() && {
  close_row(kNoRva);
  return std::move(data_);
}

}  // namespace unspool
