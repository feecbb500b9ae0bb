// The data directories that lead to names and to code. None is needed for unwinding, so a damaged one is
// read as far as it goes.
#pragma once

#include "decode/image/module.h"

namespace unspool::pe {

void read_exports(Range directory, Module& module);
void read_imports(Range directory, Module& module);
/// Adds the slots through which precompiled .NET code (ReadyToRun) calls helpers with conventions of their
/// own.
void read_managed_helpers(Range directory, Module& module);
/// Follows the base relocations to the pointers that they adjust.
void read_pointers(Range directory, Module& module);
void read_pdb_identity(Range directory, Module& module);
/// Adds Control Flow Guard's list of indirect call targets to the entry points.
void read_guard_table(Range load_config_directory, Module& module);
/// The load configuration, cut to the size that it declares.
Bytes load_config(const Module& module, Range directory);

}  // namespace unspool::pe
