#include <map>

#include "cli/reports/finding_text.h"
#include "cli/reports/report_writer.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

/// A rule with more findings than this shows one in full, and names this many others.
constexpr size_t kFewFindings = 3;
constexpr size_t kFewLines = 5;

std::string label_of(const CheckedModule& checked) {
  return checked.cc.empty() ? std::string(checked.file) : fmt::format("{} ({})", checked.file, checked.cc);
}

class TextWriter final : public ReportWriter {
 public:
  TextWriter(Console console, bool show_all) : console_(console), show_all_(show_all) {}

  void add(const CheckedModule& checked) override {
    ++modules_;
    for (const FunctionReport& function : checked.report.functions) {
      std::vector<const Finding*> shown;
      for (const Finding& finding : function.findings) {
        add_finding(checked, function, finding, shown);
      }
      if (function.verdict == Verdict::kInconclusive && (show_all_ || doubts_.size() < kFewLines)) {
        doubts_.push_back(fmt::format("{}: {}: {} {}", printable(label_of(checked)), display_name(function),
                                      console_.paint(Style::kYellow, "inconclusive:"),
                                      format_doubts(function)));
      }
      private_functions_ += function.convention == Convention::kFramePointer ? 1 : 0;
      unchecked_handlers_ += function.has_unchecked_handler_data ? 1 : 0;
    }
  }

  void finish(const Totals& totals) override {
    const Summary& summary = totals.summary;
    for (const auto& [kind, group] : groups_) {
      write_group(group);
    }
    write_some(doubts_, summary.inconclusive, "inconclusive");
    write_skipped(totals.omissions);
    if (modules_ != 0 || totals.shard) {
      write_summary(summary);
    }
  }

 private:
  /// One bug of an unwinder may show under several of its rules, so its cause decides.
  using Kind = std::pair<Rule, std::string>;

  struct Group {
    Rule rule = Rule::kFrameMismatch;
    /// The rule's, and that of the cause if there is one.
    std::string name;
    size_t count = 0;
    Impact impact = Impact::kNothingSeen;
    std::vector<std::string> examples;
    std::vector<std::string> names;
  };

  /// `shown` are the function's findings that are sure to be printed.
  void add_finding(const CheckedModule& checked, const FunctionReport& function, const Finding& finding,
                   std::vector<const Finding*>& shown) {
    if (finding.waiver != Waiver::kNone) {
      ++waived_;
      return;
    }
    Group& group = groups_[finding.cause.empty() ? Kind(finding.rule, "")
                                                 : Kind(Rule::kUnwinderMismatch, finding.cause)];
    if (group.count == 0) {
      group.rule = finding.rule;
      group.name =
          fmt::format("{}{}{}", info(finding.rule).name, finding.cause.empty() ? "" : ": ", finding.cause);
    }
    ++group.count;
    group.impact = std::max(group.impact, finding.impact);
    if (show_all_ || group.count <= (finding.cause.empty() ? kFewFindings : 1)) {
      group.examples.push_back(
          format_finding(console_, label_of(checked), checked.module, function, finding) +
          format_advice(console_, finding, shown));
    }
    if (show_all_ || group.count == 1) {
      shown.push_back(&finding);
    }
    if (group.count > 1 && group.names.size() < kFewFindings) {
      constexpr size_t kLongestName = 40;
      const std::string name = display_name(function);
      const std::string file = modules_ > 1 ? printable(label_of(checked)) + ": " : "";
      group.names.push_back(file + (name.size() <= kLongestName ? name : fmt::format("{:#x}", function.rva)));
    }
  }

  void write_group(const Group& group) const {
    if (group.examples.size() == group.count) {
      for (const std::string& example : group.examples) {
        console_.line("{}", example);
      }
      return;
    }
    console_.write(group.examples.front());
    console_.line("  also: {} with [{}], such as {}\n", count_of(group.count - 1, "more function"),
                  group.name, fmt::join(group.names, ", "));
  }

  void write_some(const std::vector<std::string>& lines, size_t total, std::string_view what) const {
    for (const std::string& line : lines) {
      console_.line("{}", line);
    }
    if (total > lines.size()) {
      console_.line("  and {} more {}", total - lines.size(), what);
    }
    console_.write(lines.empty() ? "" : "\n");
  }

  void write_skipped(const std::vector<Omission>& omissions) const {
    std::vector<std::string> lines;
    size_t total = 0;
    for (const Omission& omission : omissions) {
      total += omission.is_skipped ? 1 : 0;
      if (omission.is_skipped && (total <= kFewLines || show_all_)) {
        lines.push_back(printable(fmt::format("{}: skipped: {}{}{}", omission.file, omission.cc,
                                              omission.cc.empty() ? "" : ": ", omission.reason)));
      }
    }
    write_some(lines, total, "skipped");
  }

  void write_summary(const Summary& summary) const {
    bool is_abridged = summary.inconclusive > doubts_.size();
    for (const auto& [kind, group] : groups_) {
      is_abridged = is_abridged || group.count > group.examples.size();
      const std::string_view breaks = group.impact == Impact::kNothingSeen ? "" : impact_name(group.impact);
      console_.line("{:>8}  {:<7}  {:<26}  {}{}", group.count, level_name(info(group.rule).level), group.name,
                    breaks.empty() ? "" : "breaks ", breaks);
    }
    if (private_functions_ != 0) {
      console_.line("{} with a private convention, held to RIP, RSP and RBP only",
                    count_of(private_functions_, "function"));
    }
    if (unchecked_handlers_ != 0) {
      console_.line("{} with handler data of an unknown shape, which is not checked",
                    count_of(unchecked_handlers_, "function"));
    }
    if (waived_ != 0) {
      console_.line("{} suppressed or in the baseline", count_of(waived_, "finding"));
    }
    if (is_abridged) {
      console_.line(
          "{}",
          console_.paint(Style::kDim,
                         "--all shows everything; `unspool explain FILE --function F` shows one function"));
    }
    if (const ByteAccount& bytes = summary.bytes; bytes.total() != 0) {
      const std::string unknown = fmt::format("{} unknown", bytes.unknown);
      console_.line("{} executable: {} checked, {} dead, {} data, {} padding, {}",
                    count_of(bytes.total(), "byte"), bytes.checked, bytes.dead, bytes.data, bytes.padding,
                    bytes.unknown != 0 ? console_.paint(Style::kYellow, unknown) : unknown);
    }
    const auto part = [&](uint64_t count, std::string_view verdict, Style style) {
      const std::string text = fmt::format("{} {}", count, verdict);
      return count != 0 ? console_.paint(style, text) : text;
    };
    console_.line("{}{}: {}, {}, {}; {} checked", count_of(summary.functions(), "function"),
                  modules_ > 1 ? " in " + count_of(modules_, "file") : "",
                  part(summary.correct, "correct", Style::kGreen), part(summary.wrong, "wrong", Style::kRed),
                  part(summary.inconclusive, "inconclusive", Style::kYellow),
                  count_of(summary.instructions, "instruction"));
  }

  Console console_;
  bool show_all_;
  std::map<Kind, Group> groups_;
  std::vector<std::string> doubts_;
  size_t modules_ = 0;
  size_t private_functions_ = 0;
  size_t unchecked_handlers_ = 0;
  size_t waived_ = 0;
};

}  // namespace

std::unique_ptr<ReportWriter> make_text_writer(Console console, bool show_all) {
  return std::make_unique<TextWriter>(console, show_all);
}

}  // namespace unspool::cli
