#include "cli/json.h"
#include "cli/report_writer.h"
#include "emu/check/comparison.h"

namespace unspool::cli {
namespace {

Json to_json(const std::vector<Range>& ranges) {
  Json list = Json::array();
  for (const Range range : ranges) {
    list.push_back(Json::array({range.begin, range.end}));
  }
  return list;
}

Json to_json(const Finding& finding) {
  const RuleInfo& rule = info(finding.rule);
  Json object;
  object["rule"] = rule.name;
  object["level"] = level_name(rule.level);
  object["rvas"] = finding.rvas;
  object["message"] = finding.message;
  object["blame"] = blames_unwinder(finding.rule) ? "unwinder" : "tables";
  object["breaks"] = impact_name(finding.impact);
  object["fix"] = finding.fix();
  object["registers"] = Json::array();
  for (RegisterSet one = 1; one <= kRipBit; one <<= 1U) {
    if ((finding.registers & one) != 0) {
      object["registers"].push_back(one == kRipBit ? "rip" : register_name(one));
    }
  }
  object["path"] = Json::array();
  for (const Turn& turn : finding.path) {
    object["path"].push_back({{"from", turn.from}, {"to", turn.to}, {"kind", describe(turn.kind)}});
  }
  object["fingerprint"] = finding.fingerprint;
  if (finding.waiver != Waiver::kNone) {
    object["waived"] = finding.waiver == Waiver::kBaseline ? "baseline" : "suppression";
  }
  return object;
}

Json to_json(const CheckedModule& checked, const FunctionReport& function) {
  Json object;
  object["file"] = checked.file;
  object["name"] = function.name.empty() ? Json() : Json(function.name);
  object["rva"] = function.rva;
  object["has_table"] = function.has_table;
  object["verdict"] = verdict_name(function.verdict);
  object["findings"] = Json::array();
  for (const Finding& finding : function.findings) {
    object["findings"].push_back(to_json(finding));
  }
  object["instructions"] = function.instructions;
  object["parts"] = to_json(function.parts);
  if (!function.doubts.empty()) {
    object["reason"] = fmt::format("{}", fmt::join(function.doubts, "; "));
    object["unreached"] = to_json(function.unreached);
  }
  if (function.convention != Convention::kWindows) {
    object["convention"] = convention_name(function.convention);
  }
  const auto add_if_set = [&](const char* key, std::string_view value) {
    if (!value.empty()) {
      object[key] = value;
    }
  };
  add_if_set("demangled", function.demangled);
  add_if_set("member", checked.member);
  add_if_set("cc", checked.cc);
  return object;
}

/// Writes one function on each line as it comes, so the summary is last.
class JsonWriter final : public ReportWriter {
 public:
  explicit JsonWriter(Console console) : console_(console) {}

  void add(const CheckedModule& checked) override {
    for (const FunctionReport& function : checked.report.functions) {
      console_.write(is_open_ ? ",\n" : kOpening);
      console_.write(to_text(to_json(checked, function)));
      is_open_ = true;
    }
  }

  void finish(const Summary& summary, const std::vector<Omission>& omissions) override {
    Json errors = Json::array();
    Json skipped = Json::array();
    for (const Omission& omission : omissions) {
      Json entry = {{"file", omission.file}, {"message", omission.reason}};
      if (!omission.cc.empty()) {
        entry["cc"] = omission.cc;
      }
      (omission.is_skipped ? skipped : errors).push_back(entry);
    }
    const Json totals = {{"functions", summary.functions()},
                         {"correct", summary.correct},
                         {"wrong", summary.wrong},
                         {"inconclusive", summary.inconclusive},
                         {"instructions", summary.instructions}};
    console_.line("{}\n],\n\"errors\":{},\n\"skipped\":{},\n\"summary\":{}}}", is_open_ ? "" : kOpening,
                  to_text(errors), to_text(skipped), to_text(totals));
  }

 private:
  static constexpr std::string_view kOpening = "{\"schema\":1,\n\"functions\":[\n";

  Console console_;
  bool is_open_ = false;
};

}  // namespace

std::unique_ptr<ReportWriter> make_json_writer(Console console) {
  return std::make_unique<JsonWriter>(console);
}

}  // namespace unspool::cli
