// One page that holds its data as JSON, and draws only what is being looked at.
#include <map>
#include <set>

#include "cli/reports/finding_text.h"
#include "cli/reports/json.h"
#include "cli/reports/report_writer.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

constexpr std::string_view kPage =
#include "report_page.inc"
    ;

/// A module with more functions than this lists only those that are not correct.
constexpr size_t kFewFunctions = 300;
/// A longer listing keeps its start and the surroundings of each finding.
constexpr size_t kShortListing = 150;
constexpr size_t kContextLines = 16;

std::vector<ListingLine> abridged(const std::vector<ListingLine>& lines, const FunctionReport& function) {
  std::set<size_t> kept;
  const auto keep_around = [&](Rva rva) {
    const auto at =
        static_cast<size_t>(std::ranges::lower_bound(lines, rva, {}, &ListingLine::rva) - lines.begin());
    for (size_t index = at - std::min(at, kContextLines); index < std::min(at + kContextLines, lines.size());
         ++index) {
      kept.insert(index);
    }
  };
  keep_around(function.rva);
  keep_around(function.unreached.empty() ? function.rva : function.unreached.front().begin);
  for (const Finding& finding : function.findings) {
    keep_around(finding.location());
  }
  std::vector<ListingLine> result;
  for (const size_t index : kept) {
    result.push_back(lines[index]);
    result.back().is_after_gap = index != 0 && (lines[index].is_after_gap || !kept.contains(index - 1));
  }
  return result;
}

class HtmlWriter final : public ReportWriter {
 public:
  HtmlWriter(Console console, bool show_all) : console_(console), show_all_(show_all) {}

  void add(const CheckedModule& checked) override {
    // Observations are large, so they are made again for a few functions at a time.
    constexpr size_t kAtOnce = 400;
    const bool lists_all =
        show_all_ || (checked.report.functions.size() <= kFewFunctions && functions_.size() <= kFewFunctions);
    std::vector<const FunctionReport*> pending;
    for (const FunctionReport& function : checked.report.functions) {
      if (lists_all || function.verdict != Verdict::kCorrect || !function.findings.empty()) {
        pending.push_back(&function);
      }
      if (pending.size() == kAtOnce || (&function == &checked.report.functions.back() && !pending.empty())) {
        add_functions(checked, std::exchange(pending, {}));
      }
    }
  }

  void finish(const Totals& totals) override {
    const Summary& summary = totals.summary;
    Json data = {{"correct", summary.correct},
                 {"wrong", summary.wrong},
                 {"inconclusive", summary.inconclusive},
                 {"instructions", summary.instructions},
                 {"rules", Json::object()},
                 {"omissions", Json::array()}};
    for (const RuleInfo& rule : all_rules()) {
      data["rules"][std::string(rule.name)] = {{"level", level_name(rule.level)}, {"summary", rule.summary}};
    }
    for (const Omission& omission : totals.omissions) {
      data["omissions"].push_back(printable(omission.file + ": " + omission.reason));
    }
    for (const WaiverLine& line : totals.shard ? std::vector<WaiverLine>() : totals.unused_waivers) {
      data["omissions"].push_back(printable(describe_unused(line)));
    }
    data["functions"] = std::move(functions_);
    data["shared"] = std::move(shared_);
    const size_t hole = kPage.find("@DATA@");
    console_.write(kPage.substr(0, hole));
    // No name may close the script element.
    const std::string text = to_text(data);
    for (size_t at = 0; at < text.size();) {
      const size_t bracket = std::min(text.find('<', at), text.size());
      console_.write(std::string_view(text).substr(at, bracket - at));
      console_.write(bracket < text.size() ? "\\u003c" : "");
      at = bracket + 1;
    }
    console_.write(kPage.substr(hole + std::string_view("@DATA@").size()));
  }

 private:
  /// Most lines of a listing have the stack of the line before, and most instructions come many times.
  size_t share(Json value) {
    const auto [known, is_new] = positions_.try_emplace(to_text(value), shared_.size());
    if (is_new) {
      shared_.push_back(std::move(value));
    }
    return known->second;
  }

  static Json stack_of(const std::string& callers_rsp, const std::vector<SavedValue>& values) {
    Json slots = Json::array({Json::array({callers_rsp, "caller's RSP"})});
    for (const SavedValue& value : values) {
      slots.push_back(Json::array({value.position, value.name}));
    }
    return slots;
  }

  Json listing_of(const Module& module, const FunctionReport& observed) {
    const std::vector<ListingLine> all = full_listing(module, observed);
    Json lines = Json::array();
    for (const ListingLine& line : all.size() > kShortListing && !show_all_ ? abridged(all, observed) : all) {
      const Observation* seen = line.observation;
      const Json state = seen == nullptr ? Json()
                                         : Json::array({region_name(seen->region), seen->difference,
                                                        stack_of(seen->true_rsp, seen->true_slots),
                                                        stack_of(seen->unwound_rsp, seen->unwound_slots)});
      lines.push_back(Json::array({line.rva, share(line.text), share(state), line.is_after_gap ? 1 : 0}));
    }
    return lines;
  }

  void add_functions(const CheckedModule& checked, const std::vector<const FunctionReport*>& functions) {
    CheckOptions options = checked.options;
    options.observe = true;
    options.on_progress = nullptr;
    options.functions.clear();
    for (const FunctionReport* function : functions) {
      options.functions.push_back(fmt::format("{:#x}", function->rva));
    }
    const ModuleReport observed = checker_.check(checked.module, options);
    for (const FunctionReport* function : functions) {
      Json findings = Json::array();
      for (const Finding& finding : function->findings) {
        findings.push_back({{"rule", info(finding.rule).name},
                            {"at", finding.location()},
                            {"message", printable(finding.message)},
                            {"breaks", share(what_breaks(finding))},
                            {"fix", share(finding.fix())},
                            {"waived", finding.waiver != Waiver::kNone}});
        if (const KnownFault* known = checked.known.find(*function, finding)) {
          findings.back()["known"] = share(fmt::format("Known: this comes from {} [{}]. Way round: {}.",
                                                       known->origin, known->id, known->way_round));
        }
        if (finding.source) {
          findings.back()["source"] =
              fmt::format("{}: {}", source_place(*finding.source), source_text(*finding.source));
        }
      }
      const auto again = std::ranges::find(observed.functions, function->rva, &FunctionReport::rva);
      functions_.push_back(
          {{"file", share(printable(
                        fmt::format("{}{}{}", checked.file, checked.cc.empty() ? "" : ", ", checked.cc)))},
           {"name", display_name(*function)},
           {"verdict", verdict_name(function->verdict)},
           {"doubts", format_doubts(*function)},
           {"findings", std::move(findings)},
           {"lines",
            again != observed.functions.end() ? listing_of(checked.module, *again) : Json::array()}});
    }
  }

  Console console_;
  bool show_all_;
  Checker checker_;
  Json functions_ = Json::array();
  Json shared_ = Json::array();
  std::map<std::string, size_t> positions_;
};

}  // namespace

std::unique_ptr<ReportWriter> make_html_writer(Console console, bool show_all) {
  return std::make_unique<HtmlWriter>(console, show_all);
}

}  // namespace unspool::cli
