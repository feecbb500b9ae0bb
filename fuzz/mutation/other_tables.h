#pragma once

#include "emu/unwinders/unwinder.h"

namespace unspool {

/// The built-in unwinder, reading the tables of `tables` in place of those of the module under check.
/// So it has a finding exactly where the change from one to the other alters a recovered value.
/// `tables` must outlive it.
std::shared_ptr<const UnwinderSource> unwind_with_tables_of(const Module& tables);

}  // namespace unspool
