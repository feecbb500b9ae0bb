// Joins the JSON reports of all shards into the report that one run gives.
#include <set>

#include "cli/reports/json.h"
#include "cli/reports/report_session.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

Result<Json> read_shard(const std::string& path) {
  const Result<FileContents> file = read_file(path);
  if (!file) {
    return fail(describe_error(path, file.error()));
  }
  // Our reports are shallow, and a deep one would overflow the stack when it is copied.
  constexpr int kDeepest = 16;
  const auto is_shallow = [](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    return depth < kDeepest;
  };
  Json report = Json::parse(decode_text(file->bytes), is_shallow, false);
  if (!report.is_object() || report["schema"] != 1 || !report["shard"].is_object()) {
    return fail(path + ": not a whole report of `unspool check --shard I/N --format json`");
  }
  return report;
}

Result<void> require_every_shard(const std::vector<Json>& reports) {
  const Json& first = reports.front().at("shard");
  std::set<uint64_t> indexes;
  for (const Json& report : reports) {
    const Json& shard = report.at("shard");
    if (shard.at("count") != first.at("count") || shard.at("inputs") != first.at("inputs")) {
      return fail("the reports are of different runs: their numbers of shards or their files differ");
    }
    if (!indexes.insert(shard.at("index").get<uint64_t>()).second) {
      return fail(fmt::format("shard {} is given twice", shard.at("index").dump()));
    }
  }
  for (uint64_t index = 1; index <= first.at("count").get<uint64_t>(); ++index) {
    if (!indexes.contains(index)) {
      return fail(fmt::format("shard {} of {} is missing", index, first.at("count").dump()));
    }
  }
  return {};
}

/// In the order of the files that they came from.
Json joined(std::vector<Json>& reports, const char* list) {
  std::vector<Json> items;
  for (Json& report : reports) {
    std::ranges::move(report.at(list).get_ref<Json::array_t&>(), std::back_inserter(items));
  }
  std::ranges::stable_sort(items, {}, [](const Json& item) { return item.at("input").get<uint64_t>(); });
  for (Json& item : items) {
    item.erase("input");
  }
  return items;
}

/// A waiver is unused if no shard has used it.
Json unused_by_all(const std::vector<Json>& reports) {
  std::map<std::string, size_t> counts;
  Json unused = Json::array();
  for (const Json& report : reports) {
    for (const Json& waiver : report.value("unused_waivers", Json::array())) {
      if (++counts[to_text(waiver)] == reports.size()) {
        unused.push_back(waiver);
      }
    }
  }
  return unused;
}

Exit merge(std::vector<Json>& reports, const Console& console) {
  Summary summary;
  Exit status = Exit::kNothingWrong;
  for (Json& report : reports) {
    const Json& own = report.at("summary");
    summary += {own.at("correct"), own.at("wrong"), own.at("inconclusive"), own.at("instructions")};
    // The first release did not account for bytes.
    if (own.contains("bytes")) {
      const Json& bytes = own.at("bytes");
      summary.bytes +=
          {bytes.at("checked"), bytes.at("dead"), bytes.at("data"), bytes.at("padding"), bytes.at("unknown")};
    }
    status = std::max(status, static_cast<Exit>(report.at("shard").at("status").get<uint8_t>() & 3U));
    report.emplace("unknown", Json::array());
  }
  JsonLayout layout(console);
  for (const Json& function : joined(reports, "functions")) {
    layout.add_function(function);
  }
  const Json unused = unused_by_all(reports);
  layout.finish({{"errors", joined(reports, "errors")},
                 {"skipped", joined(reports, "skipped")},
                 {"unknown", joined(reports, "unknown")},
                 {"unused_waivers", unused}},
                summary, {});
  const bool fails = !unused.empty() && reports.front().at("shard").value("fails_on_unused_waivers", false);
  return std::max(status, fails ? Exit::kSomethingWrong : Exit::kNothingWrong);
}

}  // namespace

Exit run(const MergeArguments& arguments) {
  if (const std::string format = format_of({.output = arguments.output});
      format == "html" || format == "sarif") {
    return refuse(fmt::format("merge writes only JSON: for {}, let each shard write its own", format));
  }
  std::vector<Json> reports;
  for (const std::string& path : arguments.paths) {
    Result<Json> report = read_shard(path);
    if (!report) {
      return refuse(report.error());
    }
    reports.push_back(std::move(*report));
  }
  try {
    Result<Destination> destination =
        require_every_shard(reports).and_then([&] { return Destination::open(arguments.output); });
    if (!destination) {
      return refuse(destination.error());
    }
    const Exit status = merge(reports, destination->console());
    return std::max(status, destination->close());
  } catch (const Json::exception& error) {
    return refuse(fmt::format("a report is damaged: {}", error.what()));
  }
}

}  // namespace unspool::cli
