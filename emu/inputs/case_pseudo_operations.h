// The lines of a case file that start with a dot. `at` is how many bytes the procedure has so far.
#pragma once

#include <map>

#include "decode/build/prolog.h"
#include "decode/build/recorder.h"
#include "decode/tables/chain.h"
#include "emu/inputs/case_line.h"

namespace unspool {

/// Before version 3, each follows the instruction that it describes.
Result<void> apply_pseudo_operation(CaseLine& line, Prolog& prolog, uint64_t at);
/// In version 3, each comes before it.
Result<void> apply_for_version_3(CaseLine& line, v3::Recorder& recorder, uint64_t at);

/// Lines by their offset in the procedure.
using PseudoOperations = std::multimap<uint32_t, std::string>;

/// Nothing unless they give the record back exactly.
std::optional<PseudoOperations> pseudo_operations_for_version_3(const Link& link);

}  // namespace unspool
