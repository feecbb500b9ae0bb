#include <map>

#include "cli/reports/finding_text.h"
#include "cli/reports/report_writer.h"
#include "cli/reports/short_names.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

/// A rule with more findings than this shows one in full, and names this many others.
constexpr size_t kFewFindings = 3;
constexpr size_t kFewLines = 5;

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
      const bool is_in_doubt = function.verdict == Verdict::kInconclusive &&
                               (!is_comparing_ || function.doubt_waiver == Waiver::kNone);
      if (is_in_doubt && (++inconclusive_ <= kFewLines || show_all_)) {
        doubts_.push_back(fmt::format("{}: {}: {} {}", printable(label_of(checked)), display_name(function),
                                      console_.paint(Style::kYellow, "inconclusive:"),
                                      format_doubts(function)));
      }
      private_functions_ += function.convention == Convention::kFramePointer ? 1 : 0;
      unchecked_handlers_ += function.has_unchecked_handler_data ? 1 : 0;
    }
  }

  void finish(const Totals& totals) override {
    for (const auto& [kind, group] : groups_) {
      write_group(group);
    }
    write_some(doubts_, inconclusive_, "inconclusive");
    write_skipped(totals.omissions);
    write_each(totals.shard ? std::vector<WaiverLine>() : totals.unused_waivers, "that match nothing",
               describe_unused);
    if (totals.changes) {
      write_each(totals.changes->gone, "that are gone", [this](const Changes::Gone& gone) {
        return fmt::format("{}: {}: gone [{}]", names_.name_of(gone.file), gone.function, gone.rule);
      });
    }
    const std::vector<std::string> legend = names_.legend();
    write_some(legend, legend.size(), "");
    write_counts();
    if (totals.changes) {
      console_.line("From the first to the last: {} newly wrong, {} mended",
                    count_of(totals.changes->newly_wrong, "function"), totals.changes->mended);
    } else if (!is_comparing_ && (modules_ != 0 || totals.shard)) {
      write_summary(totals.summary);
    }
  }

  void start_comparing() override { is_comparing_ = true; }

 private:
  /// One bug of an unwinder may show under several of its rules, so its cause decides. A known fault is kept
  /// apart, so that it hides none of the user's own.
  using Kind = std::pair<Rule, std::string>;

  struct Group {
    Rule rule = Rule::kFrameMismatch;
    /// The rule's, and that of the cause if there is one.
    std::string name;
    const KnownFault* known = nullptr;
    size_t count = 0;
    Impact impact = Impact::kNothingSeen;
    std::vector<std::string> examples;
    std::vector<std::string> names;
  };

  std::string label_of(const CheckedModule& checked) {
    const std::string name = names_.name_of(checked.file, checked.member);
    return checked.cc.empty() ? name : fmt::format("{} ({})", name, checked.cc);
  }

  /// `shown` are the function's findings that are sure to be printed.
  void add_finding(const CheckedModule& checked, const FunctionReport& function, const Finding& finding,
                   std::vector<const Finding*>& shown) {
    if (finding.waiver != Waiver::kNone) {
      ++(finding.waiver == Waiver::kKnownFault ? waived_as_known_ : waived_);
      return;
    }
    const KnownFault* known = checked.known.find(function, finding);
    Group& group = groups_[finding.cause.empty() ? Kind(finding.rule, known != nullptr ? known->id : "")
                                                 : Kind(Rule::kUnwinderMismatch, finding.cause)];
    if (group.count == 0) {
      group.rule = finding.rule;
      group.known = known;
      group.name =
          fmt::format("{}{}{}", info(finding.rule).name, finding.cause.empty() ? "" : ": ", finding.cause);
    }
    ++group.count;
    group.impact = std::max(group.impact, finding.impact);
    if (show_all_ || group.count <= (finding.cause.empty() ? kFewFindings : 1)) {
      group.examples.push_back(
          format_finding(console_, label_of(checked), checked.module, function, finding) +
          format_advice(console_, finding, shown) + format_known(console_, known));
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

  /// Lists the first few, unless all are asked for.
  template <class Item, class Describe>
  void write_each(const std::vector<Item>& items, std::string_view what, Describe describe_item) const {
    std::vector<std::string> lines;
    for (const Item& item :
         std::span(items).first(show_all_ ? items.size() : std::min(items.size(), kFewLines))) {
      lines.push_back(printable(describe_item(item)));
    }
    write_some(lines, items.size(), what);
  }

  void write_skipped(std::vector<Omission> omissions) {
    std::erase_if(omissions, [](const Omission& omission) { return !omission.is_skipped; });
    write_each(omissions, "skipped", [this](const Omission& omission) {
      return fmt::format("{}: skipped: {}{}{}", names_.name_of(omission.file), omission.cc,
                         omission.cc.empty() ? "" : ": ", omission.reason);
    });
  }

  void write_counts() const {
    size_t known = 0;
    for (const auto& [kind, group] : groups_) {
      const std::string_view breaks = group.impact == Impact::kNothingSeen ? "" : impact_name(group.impact);
      console_.line("{:>8}  {:<7}  {:<26}  {}{}{}", group.count, level_name(info(group.rule).level),
                    group.name, breaks.empty() ? "" : "breaks ", breaks,
                    group.known != nullptr ? fmt::format("  (known: {})", group.known->id) : "");
      known += group.known != nullptr ? group.count : 0;
    }
    if (known != 0) {
      console_.line("{} of toolchains or libraries, and not of your code: --waive-known accepts {}",
                    count_of(known, "known fault"), known == 1 ? "it" : "them");
    }
  }

  void write_summary(const Summary& summary) const {
    const bool is_abridged =
        inconclusive_ > doubts_.size() || std::ranges::any_of(groups_, [](const auto& one) {
          return one.second.count > one.second.examples.size();
        });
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
    if (waived_as_known_ != 0) {
      console_.line("{} waived", count_of(waived_as_known_, "known fault"));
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
  size_t waived_as_known_ = 0;
  size_t inconclusive_ = 0;
  ShortNames names_;
  bool is_comparing_ = false;
};

}  // namespace

std::unique_ptr<ReportWriter> make_text_writer(Console console, bool show_all) {
  return std::make_unique<TextWriter>(console, show_all);
}

}  // namespace unspool::cli
