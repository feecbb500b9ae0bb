#pragma once

#include <set>

#include "emu/check/checker.h"
#include "emu/inputs/sources.h"
#include "emu/repair/advice/source_text.h"

namespace unspool {

/// The advice on the wrong functions of some modules, as a diff of their assembly source.
class SourcePatch {
 public:
  /// A wrong function that the diff does not mend.
  struct Omission {
    const FunctionReport* function;
    std::string reason;
    /// Whether new tables alone may mend it.
    bool can_be_repaired = true;
  };

  /// `syntax` and `source` may be empty. The source serves for code that has no line numbers.
  SourcePatch(std::optional<Syntax> syntax, std::string source)
      : syntax_(syntax), source_(std::move(source)) {}

  /// A function is mended wholly or not at all. `checking` are the options that the report was made with.
  std::vector<Omission> add(Checker& checker, const Module& module, Sources& sources,
                            const CheckOptions& checking, const ModuleReport& report);

  /// For `patch -p0`.
  std::string text() const;

 private:
  class ModulePatcher;

  struct File {
    SourceFile source;
    repair::TextEdits edits;
    /// The first lines of the functions that have edits. A file may have been assembled more than once.
    std::set<uint32_t> patched;
  };

  std::optional<Syntax> syntax_;
  std::string source_;
  std::map<std::string, File> files_;
};

}  // namespace unspool
