// Structure-aware changes to unwind records.
#pragma once

#include "decode/tables/unwind_info.h"
#include "fuzz/generator/choices.h"

namespace unspool {

/// Changes one field, or adds, drops or moves one code. The result can still be encoded.
void mutate_record(UnwindRecord& record, Choices& choices);

/// The header and first codes of `left`, with the last codes of `right`.
UnwindRecord cross_records(const UnwindRecord& left, const UnwindRecord& right, Choices& choices);

}  // namespace unspool
