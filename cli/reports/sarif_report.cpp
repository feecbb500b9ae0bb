// SARIF 2.1.0.
#include <map>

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

Json location_of(const CheckedModule& checked, const FunctionReport& function, Rva rva) {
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

class SarifWriter final : public ReportWriter {
 public:
  explicit SarifWriter(Console console) : console_(console) {}

  void add(const CheckedModule& checked) override {
    for (const FunctionReport& function : checked.report.functions) {
      for (const Finding& finding : function.findings) {
        Json& result = add_result(checked, function, finding.location(), static_cast<size_t>(finding.rule),
                                  finding.waiver,
                                  fmt::format("{}. It breaks {}. To fix: {}.", finding.message,
                                              what_breaks(finding), finding.fix()));
        result["level"] = level_name(finding.level());
        if (finding.source) {
          point_to_source(result, *finding.source);
        }
        // Functions with no name may share a fingerprint, and SARIF wants them told apart.
        const std::string print =
            fmt::format("{}:{}", finding.fingerprint, ++occurrences_[finding.fingerprint]);
        result["partialFingerprints"] = {{"unspool/v1", print}, {"primaryLocationLineHash", print}};
        result["properties"]["rvas"] = finding.rvas;
      }
      if (function.verdict == Verdict::kInconclusive) {
        Json& result = add_result(checked, function, function.rva, all_rules().size(), function.doubt_waiver,
                                  format_doubts(function) + ".");
        result["kind"] = "open";
        result["level"] = "none";
      }
    }
  }

  void finish(const Totals& totals) override {
    const std::vector<Omission>& omissions = totals.omissions;
    Json notifications = Json::array();
    for (const Omission& omission : omissions) {
      notifications.push_back({{"level", omission.is_skipped ? "note" : "error"},
                               {"message", message_of(omission.file + ": " + omission.reason)}});
    }
    Json run;
    run["tool"]["driver"] = {
        {"name", "unspool"}, {"semanticVersion", UNSPOOL_VERSION}, {"rules", describe_rules()}};
    run["invocations"] =
        Json::array({{{"executionSuccessful", std::ranges::all_of(omissions, &Omission::is_skipped)},
                      {"toolExecutionNotifications", notifications}}});
    run["results"] = std::move(results_);
    console_.line(
        "{}",
        to_text(
            {{"$schema",
              "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"},
             {"version", "2.1.0"},
             {"runs", Json::array({run})}}));
  }

 private:
  /// Code scanning shows no addresses, so the message repeats them.
  Json& add_result(const CheckedModule& checked, const FunctionReport& function, Rva rva, size_t rule,
                   Waiver waiver, std::string_view text) {
    Json& result = results_.emplace_back();
    result["ruleId"] = rule < all_rules().size() ? all_rules()[rule].name : "inconclusive";
    result["ruleIndex"] = rule;
    const std::string_view origin = checked.cc.empty() ? checked.member : checked.cc;
    result["message"] = message_of(fmt::format("{}{}{} (RVA {:#x}): {}", origin, origin.empty() ? "" : ": ",
                                               place_in(function, rva), rva, text));
    result["locations"] = Json::array({location_of(checked, function, rva)});
    result["suppressions"] = Json::array();
    if (waiver != Waiver::kNone) {
      result["suppressions"].push_back(
          {{"kind", "external"},
           {"justification", waiver == Waiver::kBaseline ? "in the baseline" : "suppressed"}});
    }
    return result;
  }

  Console console_;
  Json results_ = Json::array();
  std::map<std::string, unsigned> occurrences_;
};

}  // namespace

std::unique_ptr<ReportWriter> make_sarif_writer(Console console) {
  return std::make_unique<SarifWriter>(console);
}

}  // namespace unspool::cli
