// From a row of the function table to the records that describe it: indirection and chains.
#pragma once

#include "decode/tables/unwind_info.h"

namespace unspool {

/// The most links that Windows follows from a fragment to its primary entry.
inline constexpr unsigned kMaxChainLinks = 32;

/// An entry with its parsed record.
struct Link {
  RuntimeFunction entry;
  UnwindInfo info;
  /// How many links were followed to get here.
  unsigned depth = 0;
};

/// Follows an indirect entry to the row that has unwind info. Windows takes one hop, so a second is an error.
UnwindResult<RuntimeFunction> resolve_indirection(const Module& module, RuntimeFunction entry);

/// The record that applies first to the code of `entry`.
UnwindResult<Link> first_link(const Module& module, const RuntimeFunction& entry);

/// The next record of a chain. `link` must be chained.
UnwindResult<Link> parent_link(const Module& module, const Link& link);

/// The end of the chain: the entry at which the function starts.
UnwindResult<Link> primary_link(const Module& module, const RuntimeFunction& entry);

/// Every link, from the first to the primary.
UnwindResult<std::vector<Link>> whole_chain(const Module& module, const RuntimeFunction& entry);

}  // namespace unspool
