#include "cli/reports/finding_text.h"
#include "cli/reports/json.h"
#include "cli/reports/report_writer.h"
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

Json to_json(const Finding& finding, const KnownFault* known) {
  const RuleInfo& rule = info(finding.rule);
  Json object;
  object["rule"] = rule.name;
  object["level"] = level_name(rule.level);
  object["rvas"] = finding.rvas;
  object["message"] = finding.message;
  object["blame"] = blames_unwinder(finding.rule) ? "unwinder" : "tables";
  if (!finding.cause.empty()) {
    object["cause"] = finding.cause;
  }
  object["breaks"] = impact_name(finding.impact);
  object["fix"] = finding.fix();
  if (finding.source) {
    object["source"] = {{"file", finding.source->file}, {"line", finding.source->line}};
  }
  object["registers"] = Json::array();
  for (RegisterSet one = 1; one != 0; one <<= 1U) {
    if ((finding.registers & one) != 0) {
      object["registers"].push_back(one == kRipBit ? "rip" : register_name(one));
    }
  }
  object["path"] = Json::array();
  for (const Turn& turn : finding.path) {
    object["path"].push_back({{"from", turn.from}, {"to", turn.to}, {"kind", describe(turn.kind)}});
  }
  object["fingerprint"] = finding.fingerprint;
  if (known != nullptr) {
    object["known"] = {{"id", known->id},
                       {"origin", known->origin},
                       {"way_round", known->way_round},
                       {"doc", page_of(*known)}};
  }
  if (finding.waiver != Waiver::kNone) {
    constexpr std::array<std::string_view, 4> kWaivers = {"", "suppression", "baseline", "known"};
    object["waived"] = kWaivers[static_cast<size_t>(finding.waiver)];
  }
  return object;
}

Json to_json(const CheckedModule& checked, const FunctionReport& function) {
  Json object = Json::object();
  // Growing it copies every member, since the keys are const.
  object.get_ref<Json::object_t&>().reserve(16);
  object["file"] = checked.file;
  object["name"] = function.name.empty() ? Json() : Json(function.name);
  object["rva"] = function.rva;
  object["has_table"] = function.has_table;
  object["verdict"] = verdict_name(function.verdict);
  object["findings"] = Json::array();
  for (const Finding& finding : function.findings) {
    object["findings"].push_back(to_json(finding, checked.known.find(function, finding)));
  }
  object["instructions"] = function.instructions;
  object["parts"] = to_json(function.parts);
  if (!function.doubts.empty()) {
    object["reason"] = fmt::format("{}", fmt::join(function.doubts, "; "));
    object["unreached"] = to_json(function.unreached);
  }
  if (!function.dead.empty()) {
    object["dead"] = to_json(function.dead);
  }
  if (function.has_unchecked_handler_data) {
    object["handler_data"] = "not-checked";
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
  if (checked.position) {
    object["input"] = *checked.position;
  }
  return object;
}

class JsonWriter final : public ReportWriter {
 public:
  explicit JsonWriter(Console console) : layout_(console) {}

  void add(const CheckedModule& checked) override {
    for (const FunctionReport& function : checked.report.functions) {
      layout_.add_function(to_json(checked, function));
    }
    if (!checked.report.unknown.empty()) {
      Json& entry =
          unknown_.emplace_back(Json{{"file", checked.file}, {"ranges", to_json(checked.report.unknown)}});
      if (checked.position) {
        entry["input"] = *checked.position;
      }
    }
  }

  void finish(const Totals& totals) override {
    Json errors = Json::array();
    Json skipped = Json::array();
    for (const Omission& omission : totals.omissions) {
      Json entry = {{"file", omission.file}, {"message", omission.reason}};
      if (!omission.cc.empty()) {
        entry["cc"] = omission.cc;
      }
      if (omission.position) {
        entry["input"] = *omission.position;
      }
      (omission.is_skipped ? skipped : errors).push_back(entry);
    }
    Json shard;
    if (totals.shard) {
      shard = {{"index", totals.shard->shard.index},
               {"count", totals.shard->shard.count},
               {"inputs", totals.shard->inputs},
               {"status", static_cast<int>(totals.status)},
               {"fails_on_unused_waivers", totals.fails_on_unused_waivers}};
    }
    Json unused = Json::array();
    for (const WaiverLine& line : totals.unused_waivers) {
      unused.push_back({{"file", line.file}, {"line", line.number}, {"text", line.text}});
    }
    layout_.finish(
        {{"errors", errors}, {"skipped", skipped}, {"unknown", unknown_}, {"unused_waivers", unused}},
        totals.summary, shard);
  }

 private:
  JsonLayout layout_;
  Json unknown_ = Json::array();
};

constexpr std::string_view kOpening = "{\"schema\":1,\n\"functions\":[\n";

}  // namespace

void JsonLayout::add_function(const Json& function) {
  console_.write(is_open_ ? ",\n" : kOpening);
  console_.write(to_text(function));
  is_open_ = true;
}

void JsonLayout::finish(const Json& lists, const Summary& summary, const Json& shard) const {
  const ByteAccount& bytes = summary.bytes;
  const Json totals = {{"functions", summary.functions()},
                       {"correct", summary.correct},
                       {"wrong", summary.wrong},
                       {"inconclusive", summary.inconclusive},
                       {"instructions", summary.instructions},
                       {"bytes",
                        {{"checked", bytes.checked},
                         {"dead", bytes.dead},
                         {"data", bytes.data},
                         {"padding", bytes.padding},
                         {"unknown", bytes.unknown}}}};
  console_.line("{}\n],", is_open_ ? "" : kOpening);
  for (const auto& [name, list] : lists.get_ref<const Json::object_t&>()) {
    console_.line("\"{}\":{},", name, to_text(list));
  }
  if (!shard.is_null()) {
    console_.line("\"shard\":{},", to_text(shard));
  }
  console_.line("\"summary\":{}}}", to_text(totals));
}

std::unique_ptr<ReportWriter> make_json_writer(Console console) {
  return std::make_unique<JsonWriter>(console);
}

}  // namespace unspool::cli
