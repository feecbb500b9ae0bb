// SARIF 2.1.0.
#include <map>
#include <numeric>

#include "cli/reports/finding_text.h"
#include "cli/reports/json.h"
#include "cli/reports/report_writer.h"
#include "emu/inputs/sources.h"

namespace unspool::cli {
namespace {

std::string to_uri(std::string_view path) {
  std::string uri = path.starts_with('/') ? "file://" : "";
  for (const char letter : path) {
    const bool is_plain = std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
                          std::string_view("/._-~").find(letter) != std::string_view::npos;
    uri += is_plain ? std::string(1, letter) : fmt::format("%{:02X}", static_cast<uint8_t>(letter));
  }
  return uri;
}

/// In a message, brackets make a link and braces a placeholder.
Json message_of(std::string_view text) {
  std::string escaped;
  for (const char letter : text) {
    escaped += letter == '[' || letter == ']' ? "\\" : "";
    escaped.append(letter == '{' || letter == '}' ? 2 : 1, letter);
  }
  return {{"text", escaped}};
}

Json describe_rules() {
  Json rules = Json::array();
  for (const RuleInfo& rule : all_rules()) {
    rules.push_back({{"id", rule.name},
                     {"shortDescription", {{"text", rule.summary}}},
                     {"fullDescription", {{"text", rule.summary}}},
                     {"help", {{"text", fmt::format("{} To fix: {}.", rule.summary, rule.fix)}}},
                     {"defaultConfiguration", {{"level", level_name(rule.level)}}}});
  }
  rules.push_back(
      {{"id", "inconclusive"},
       {"shortDescription", {{"text", "A function could not be shown to be right or wrong."}}},
       {"help", {{"text", "The message gives the reason. `unspool explain` shows what was not reached."}}},
       {"defaultConfiguration", {{"level", "note"}}}});
  return rules;
}

/// `parent` is the module's position in the run's `addresses`.
Json location_of(const CheckedModule& checked, const FunctionReport& function, Rva rva, size_t parent) {
  const std::string_view path =
      checked.file.substr(0, checked.file.size() - (checked.member.empty() ? 0 : checked.member.size() + 2));
  Json logical = {{"name", display_name(function)}, {"kind", "function"}};
  if (!function.demangled.empty()) {
    logical["decoratedName"] = function.name;
  }
  Json location;
  location["physicalLocation"]["artifactLocation"]["uri"] = to_uri(path);
  location["physicalLocation"]["address"] = {{"absoluteAddress", checked.module.image_base + rva},
                                             {"relativeAddress", rva},
                                             {"parentIndex", parent},
                                             {"kind", "instruction"}};
  location["logicalLocations"] = Json::array({logical});
  return location;
}

/// Code scanning shows only the first location, so the place in the binary becomes a related one.
void point_to_source(Json& result, const SourceLine& source) {
  result["relatedLocations"] = result["locations"];
  result["locations"][0]["physicalLocation"] = {
      {"artifactLocation", {{"uri", to_uri(path_in_repository(source.file))}}},
      {"region", {{"startLine", source.line}}}};
}

/// GitHub refuses a run with more.
constexpr size_t kMostResults = 25'000;

/// Where there are too many results, the first of these are kept.
enum class Urgency : uint8_t { kError, kWarning, kDoubt, kWaived };

class SarifWriter final : public ReportWriter {
 public:
  SarifWriter(Console console, bool includes_waived) : console_(console), includes_waived_(includes_waived) {}

  void add(const CheckedModule& checked) override {
    const size_t known_results = results_.size();
    for (const FunctionReport& function : checked.report.functions) {
      for (const Finding& finding : function.findings) {
        add_finding(checked, function, finding);
      }
      if (function.verdict == Verdict::kInconclusive && admits(Urgency::kDoubt, function.doubt_waiver)) {
        Json& result = fill_result(checked, function, function.rva, all_rules().size(), function.doubt_waiver,
                                   format_doubts(function) + ".");
        result["kind"] = "open";
        result["level"] = "none";
      }
    }
    if (results_.size() != known_results) {
      addresses_.push_back({{"index", addresses_.size()},
                            {"absoluteAddress", checked.module.image_base},
                            {"kind", "module"},
                            {"name", checked.file}});
    }
  }

  void finish(const Totals& totals) override {
    Json run;
    run["tool"]["driver"] = {
        {"name", "unspool"}, {"semanticVersion", UNSPOOL_VERSION}, {"rules", describe_rules()}};
    run["invocations"] =
        Json::array({{{"executionSuccessful", std::ranges::all_of(totals.omissions, &Omission::is_skipped)},
                      {"toolExecutionNotifications", notifications(totals)}}});
    run["addresses"] = std::move(addresses_);
    run["results"] = most_urgent_results();
    Json report = {
        {"$schema",
         "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"},
        {"version", "2.1.0"}};
    report["runs"].push_back(std::move(run));
    console_.line("{}", to_text(report));
  }

 private:
  /// Counts a result, and adds an empty one unless it is sure to be left out.
  bool admits(Urgency own, Waiver waiver) {
    const Urgency urgency = waiver == Waiver::kNone ? own : Urgency::kWaived;
    if ((urgency == Urgency::kWaived && !includes_waived_) ||
        ++counts_[static_cast<size_t>(urgency)] > kMostResults) {
      return false;
    }
    results_.emplace_back(urgency, Json());
    return true;
  }

  void add_finding(const CheckedModule& checked, const FunctionReport& function, const Finding& finding) {
    // Functions with no name may share a fingerprint, and SARIF wants them told apart.
    const std::string print = fmt::format("{}:{}", finding.fingerprint, ++occurrences_[finding.fingerprint]);
    if (!admits(finding.level() == Level::kError ? Urgency::kError : Urgency::kWarning, finding.waiver)) {
      return;
    }
    const KnownFault* known = checked.known.find(function, finding);
    std::string text =
        fmt::format("{}. It breaks {}. To fix: {}.", finding.message, what_breaks(finding), finding.fix());
    if (known != nullptr) {
      text += fmt::format(" This is a known fault, which comes from {}. Way round: {}.", known->origin,
                          known->way_round);
    }
    Json& result = fill_result(checked, function, finding.location(), static_cast<size_t>(finding.rule),
                               finding.waiver, text);
    result["level"] = level_name(finding.level());
    if (finding.source) {
      point_to_source(result, *finding.source);
    }
    result["partialFingerprints"] = {{"unspool/v1", print}, {"primaryLocationLineHash", print}};
    result["properties"]["rvas"] = finding.rvas;
    if (known != nullptr) {
      result["properties"]["known"] = known->id;
    }
  }

  /// Fills in the last result. Code scanning shows no addresses, so the message repeats them.
  Json& fill_result(const CheckedModule& checked, const FunctionReport& function, Rva rva, size_t rule,
                    Waiver waiver, std::string_view text) {
    constexpr std::array<std::string_view, 4> kJustifications = {"", "suppressed", "in the baseline",
                                                                 "a known fault"};
    Json& result = results_.back().second;
    result["ruleId"] = rule < all_rules().size() ? all_rules()[rule].name : "inconclusive";
    result["ruleIndex"] = rule;
    const std::string_view origin = checked.cc.empty() ? checked.member : checked.cc;
    const std::string address = function.name.empty() ? "" : fmt::format(" (RVA {:#x})", rva);
    result["message"] = message_of(fmt::format("{}{}{}{}: {}", origin, origin.empty() ? "" : ": ",
                                               place_in(function, rva), address, text));
    result["locations"] = Json::array({location_of(checked, function, rva, addresses_.size())});
    result["suppressions"] = Json::array();
    if (waiver != Waiver::kNone) {
      result["suppressions"].push_back(
          {{"kind", "external"}, {"justification", kJustifications[static_cast<size_t>(waiver)]}});
    }
    return result;
  }

  /// In the order in which they came.
  Json most_urgent_results() {
    std::array<size_t, 4> shares{};
    size_t room = kMostResults;
    for (size_t urgency = 0; urgency < shares.size(); ++urgency) {
      shares[urgency] = std::min(counts_[urgency], room);
      room -= shares[urgency];
    }
    Json kept = Json::array();
    for (auto& [urgency, result] : results_) {
      if (size_t& share = shares[static_cast<size_t>(urgency)]; share != 0) {
        --share;
        kept.push_back(std::move(result));
      }
    }
    return kept;
  }

  Json notifications(const Totals& totals) const {
    Json list = Json::array();
    const auto note = [&](std::string_view level, std::string_view text) {
      list.push_back({{"level", level}, {"message", message_of(text)}});
    };
    if (const size_t total = std::accumulate(counts_.begin(), counts_.end(), size_t{0});
        total > kMostResults) {
      const std::string text = fmt::format(
          "SARIF holds at most {} results, errors first: {} more are left out, which JSON would have",
          kMostResults, total - kMostResults);
      note("warning", text);
      Console(stderr).line("unspool: {}", text);
    }
    for (const Omission& omission : totals.omissions) {
      note(omission.is_skipped ? "note" : "error", omission.file + ": " + omission.reason);
    }
    for (const WaiverLine& line : totals.shard ? std::vector<WaiverLine>() : totals.unused_waivers) {
      note("warning", describe_unused(line));
    }
    return list;
  }

  Console console_;
  bool includes_waived_;
  std::vector<std::pair<Urgency, Json>> results_;
  std::array<size_t, 4> counts_{};
  Json addresses_ = Json::array();
  std::map<std::string, unsigned> occurrences_;
};

}  // namespace

std::unique_ptr<ReportWriter> make_sarif_writer(Console console, bool includes_waived) {
  return std::make_unique<SarifWriter>(console, includes_waived);
}

}  // namespace unspool::cli
