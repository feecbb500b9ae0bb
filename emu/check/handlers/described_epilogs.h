#pragma once

#include "decode/tables/chain.h"

namespace unspool {

/// Whether the record of `entry` is of version 3, and has an epilog that covers `rva`.
inline bool is_in_described_epilog(const Module& module, const RuntimeFunction& entry, Rva rva) {
  const UnwindResult<Link> link = first_link(module, entry);
  return link && link->info.version == 3 &&
         v3::Payload(link->info.version_3).epilog_at(link->entry.range(), rva) != nullptr;
}

}  // namespace unspool
