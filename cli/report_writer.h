#pragma once

#include <memory>

#include "cli/console.h"
#include "emu/inputs/inputs.h"

namespace unspool::cli {

struct CheckedModule {
  /// The path, or "path(member)".
  std::string_view file;
  const Module& module;
  const ModuleReport& report;
  std::string_view member;
  /// The compiler command that made it, if unspool ran that.
  std::string_view cc;
};

/// An input that was not checked.
struct Omission {
  std::string file;
  std::string reason;
  /// It is of another kind, and was not asked for by name. Otherwise it is an error.
  bool is_skipped = false;
  std::string cc;
};

/// Is given each module while its bytes are at hand, so a run over many files holds one at a time.
class ReportWriter {
 public:
  virtual ~ReportWriter() = default;
  virtual void add(const CheckedModule& checked) = 0;
  virtual void finish(const Summary& summary, const std::vector<Omission>& omissions) = 0;
};

/// Groups findings by rule, and shows a few of each unless `show_all` is set.
std::unique_ptr<ReportWriter> make_text_writer(Console console, bool show_all);
std::unique_ptr<ReportWriter> make_json_writer(Console console);

}  // namespace unspool::cli
