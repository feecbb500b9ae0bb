// What a version 3 record has beyond a prolog.
#pragma once

#include <functional>

#include "emu/repair/plan.h"
#include "emu/repair/territory.h"

namespace unspool::repair {

/// Whether its tables are of version 3 now, or must be so to restore R30 or R31.
bool needs_version_3(const Territory& territory);

/// Whether it has an APX instruction, or a callee changes R30 or R31.
bool has_apx(const Module& module, Decoder& decoder, const Territory& territory);

/// Makes each step apply from the second byte of its instruction, and adds a descriptor for each epilog, as
/// far as there is room. `fits` says whether the record's body is right at a stop.
Record for_version_3(Record record, const Module& module, Decoder& decoder, const Territory& territory,
                     const std::function<bool(const Stop&)>& fits);

}  // namespace unspool::repair
