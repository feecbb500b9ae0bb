#pragma once

#include <memory>

#include "cli/console.h"
#include "emu/inputs/shard.h"

namespace unspool::cli {

struct CheckedModule {
  /// The path, or "path(member)".
  std::string_view file;
  const Module& module;
  const ModuleReport& report;
  const CheckOptions& options;
  std::string_view member;
  /// The compiler command that made it, if unspool ran that.
  std::string_view cc;
  /// In a shard, the position of its file among all files.
  std::optional<size_t> position;
};

/// An input that was not checked.
struct Omission {
  std::string file;
  std::string reason;
  /// It is of another kind, and was not asked for by name. Otherwise it is an error.
  bool is_skipped = false;
  std::string cc;
  std::optional<size_t> position;
};

struct ShardNote {
  Shard shard;
  /// Identifies the list of all files, which every shard must have had.
  std::string inputs;
};

struct Totals {
  Summary summary;
  std::vector<Omission> omissions;
  std::optional<ShardNote> shard;
  Exit status = Exit::kNothingWrong;
};

/// Is given each module while its bytes are at hand, so a run over many files holds one at a time.
class ReportWriter {
 public:
  virtual ~ReportWriter() = default;
  virtual void add(const CheckedModule& checked) = 0;
  virtual void finish(const Totals& totals) = 0;
};

/// Groups findings by rule, and shows a few of each unless `show_all` is set.
std::unique_ptr<ReportWriter> make_text_writer(Console console, bool show_all);
std::unique_ptr<ReportWriter> make_json_writer(Console console);
std::unique_ptr<ReportWriter> make_sarif_writer(Console console);
/// `show_all` lists every function in full.
std::unique_ptr<ReportWriter> make_html_writer(Console console, bool show_all);

}  // namespace unspool::cli
