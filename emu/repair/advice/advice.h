// Says what to change in the source, from the same frames and records that `repair` works with.
#pragma once

#include "emu/check/checker.h"
#include "emu/inputs/sources.h"

namespace unspool {

class FunctionIndex;

struct AdviceOptions {
  /// Nothing to go by the source.
  std::optional<Syntax> syntax;
  /// Advice costs as much as checking. So unless this is set, a module with very many wrong functions gets it
  /// only for the first few of each rule, if they are small.
  bool is_for_all = false;
  /// That of the module, if there is one already.
  const FunctionIndex* index = nullptr;
};

/// Gives the errors of each wrong function one advice that mends them all, where there is such. `checking`
/// are the options that the report was made with. The advice may have several lines.
void add_advice(Checker& checker, const Module& module, Sources& sources, const CheckOptions& checking,
                const AdviceOptions& options, ModuleReport& report);

/// Whether a change of directives or instructions is what it calls for.
bool can_be_advised_on(const Finding& finding);

namespace repair {

class Atlas;
struct Territory;

/// Whether new tables alone can mend it.
bool can_be_repaired(Atlas& atlas, const Territory& territory, Rva origin);

}  // namespace repair
}  // namespace unspool
