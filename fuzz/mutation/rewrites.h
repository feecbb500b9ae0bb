// Rewrites of tables that keep their meaning. Each leaves alone an entry that it does not apply to.
#pragma once

#include "fuzz/cases/draft.h"

namespace unspool {

/// Gives every code a longer encoding where there is one.
void lengthen_codes(DraftEntry& entry);

/// Lists the epilogs that version 1 finds by their bytes.
void convert_to_version_2(Draft& draft, size_t index);

/// Ends the entry after its prolog, and covers the rest with a chained one.
void split_into_chain(Draft& draft, size_t index);

/// Describes the epilogs that version 1 would find in the code.
void convert_to_version_3(Draft& draft, size_t index);

/// The inverse, where version 1 has the operations and would find the same epilogs.
void convert_to_version_1(Draft& draft, size_t index);

}  // namespace unspool
