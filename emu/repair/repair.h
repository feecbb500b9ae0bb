// Gives a module the tables that its code calls for.
#pragma once

#include <map>

#include "decode/build/table_edit.h"
#include "decode/result.h"
#include "emu/check/checker.h"
#include "emu/repair/plan.h"

namespace unspool {

/// Carries out an edit, and reads the result back as `check` would. Sections of code may move, but must keep
/// their order and their sizes.
using Rebuilder = std::function<Result<Module>(const Module& module, const TableEdit& edit)>;

/// What came of a repair.
struct Repair {
  /// What the rebuilder gave, or the module as it was if nothing has changed.
  Module module;
  /// On that module. If only some functions were to be repaired, it lists only those, and any with a new
  /// handler fault.
  ModuleReport report;
  bool has_changed = false;
  /// How many of those functions were wrong before.
  size_t were_wrong = 0;
  // By the functions' addresses in `module`.
  /// The form of the new tables.
  std::map<Rva, repair::Shape> forms;
  /// Why there are none, or what the code has to change before any can be right.
  std::map<Rva, std::vector<std::string>> obstacles;
  /// The rules about handlers that a function breaks with the new tables, and did not with the old.
  std::multimap<Rva, Rule> new_handler_faults;
};

/// Repairs the functions that are wrong, among those that `options` selects. The result has been checked, and
/// has no error that the module lacked. Without a rebuilder, the new records get a section above all others.
Result<Repair> repair_module(const Module& module, Checker& checker, const CheckOptions& options = {},
                             Rebuilder rebuild = nullptr);

}  // namespace unspool
