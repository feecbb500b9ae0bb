#pragma once

#include <memory>

#include "cli/console.h"
#include "emu/inputs/shard.h"
#include "emu/policy/known_faults.h"
#include "emu/policy/waiver_lines.h"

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
  KnownFaults known{module};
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

/// How a build differs from an earlier one. What is new is in the findings that are not waived.
struct Changes {
  /// A finding of the earlier build that the later lacks.
  struct Gone {
    std::string file;
    std::string function;
    std::string rule;
  };

  std::vector<Gone> gone;
  size_t newly_wrong = 0;
  size_t mended = 0;
};

struct Totals {
  Summary summary;
  std::vector<Omission> omissions;
  std::optional<ShardNote> shard;
  std::vector<WaiverLine> unused_waivers;
  bool fails_on_unused_waivers = false;
  std::optional<Changes> changes;
  Exit status = Exit::kNothingWrong;
};

/// Is given each module while its bytes are at hand, so a run over many files holds one at a time.
class ReportWriter {
 public:
  virtual ~ReportWriter() = default;
  virtual void add(const CheckedModule& checked) = 0;
  /// From now on, a report for people need only say how this build differs from an earlier one.
  virtual void start_comparing() {}
  virtual void finish(const Totals& totals) = 0;
};

/// Groups findings by rule, and shows a few of each unless `show_all` is set.
std::unique_ptr<ReportWriter> make_text_writer(Console console, bool show_all);
std::unique_ptr<ReportWriter> make_json_writer(Console console);
std::unique_ptr<ReportWriter> make_sarif_writer(Console console, bool includes_waived);
/// `show_all` lists every function in full.
std::unique_ptr<ReportWriter> make_html_writer(Console console, bool show_all);

}  // namespace unspool::cli
