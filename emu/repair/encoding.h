#pragma once

#include "decode/build/table_edit.h"
#include "emu/repair/plan.h"

namespace unspool::repair {

/// The rows and records of version 1 that say what a plan says. Version 2 serves where there are to be no
/// epilogs, since it makes the unwinder read no code. A plan for version 3 has that throughout.
NewTables encode_plan(const Plan& plan, Rva origin);

/// One record, with no parent and no handler.
UnwindRecord unwind_record_for(const Record& record);

}  // namespace unspool::repair
