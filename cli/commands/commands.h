// The commands, and the arguments that each takes.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace unspool::cli {

/// In rising order of precedence.
enum class Exit : uint8_t { kNothingWrong = 0, kSomethingWrong = 1, kBadInput = 2, kInternalFault = 3 };

/// How functions are checked.
struct CheckingArguments {
  std::vector<std::string> functions;
  std::string convention;
  std::string unwinder = "builtin";
  unsigned jobs = 0;
  /// Of the directives that advice names. Empty to go by the source.
  std::string syntax;
};

/// Where a report goes, and in what form.
struct ReportArguments {
  /// Empty to go by the name of the output.
  std::string format;
  std::string output;
  bool all = false;
  std::vector<std::string> baselines;
  std::vector<std::string> suppressions;
  std::string write_baseline;
  std::vector<std::string> fail_on;
  bool waives_known = false;
  bool includes_waived = false;
};

/// Takes a file for a JIT's buffer.
struct RawArguments {
  bool is_raw = false;
  std::string table;
  std::string base;
};

struct CheckArguments {
  std::vector<std::string> paths;
  CheckingArguments checking;
  ReportArguments report;
  RawArguments raw;
  std::string shard;
};

struct MergeArguments {
  std::vector<std::string> paths;
  std::string output;
};

struct DiffArguments {
  std::vector<std::string> paths;
  std::vector<std::string> commands;
  unsigned timeout = 60;
  CheckingArguments checking;
  ReportArguments report;
};

struct CampaignArguments {
  std::string output;
  std::vector<std::string> commands;
  uint64_t seed = 0;
  std::optional<uint64_t> count;
  std::optional<unsigned> seconds;
  std::string shard;
  unsigned jobs = 0;
  unsigned timeout = 60;
  bool without_csmith = false;
  bool reduce = false;
  unsigned reduce_seconds = 180;
  std::vector<std::string> kinds;
  std::vector<std::string> dlls;
  bool stops_on_new = false;
};

struct ConformanceArguments {
  std::vector<std::string> paths;
  std::string unwinder = "builtin";
  uint64_t seed = 0;
  uint64_t count = 2000;
  std::string output;
};

struct ExportArguments {
  std::vector<std::string> paths;
  std::string output;
  CheckingArguments checking;
};

struct CompareArguments {
  std::string folder;
  std::string answers;
  bool all = false;
};

struct ExplainArguments {
  std::string path;
  RawArguments raw;
  CheckingArguments checking;
};

struct RepairArguments {
  std::string path;
  std::string output;
  bool wants_patch = false;
  std::string source;
  bool drops_signature = false;
  bool all = false;
  CheckingArguments checking;
};

struct DumpArguments {
  std::string path;
  RawArguments raw;
  std::vector<std::string> functions;
};

struct GenerateArguments {
  uint64_t seed = 0;
  uint64_t count = 100;
  bool with_exceptions = false;
  bool is_version_3 = false;
  std::string output;
};

/// Where a case comes from and goes to.
struct CaseArguments {
  std::string path;
  std::string function;
  std::string target;
  std::string unwinder = "builtin";
  std::string output;
};

struct ExtractArguments : CaseArguments {};

struct MinimizeArguments : CaseArguments {
  std::string rule;
};

struct ReplayArguments {
  std::vector<std::string> paths;
  std::string target;
  std::string unwinder = "builtin";
};

struct RunArguments {
  std::string path;
  std::string entry;
  std::vector<std::string> arguments;
  std::vector<std::string> dlls;
  std::optional<uint64_t> budget;
  bool trace = false;
  bool inject = false;
  bool quiet = false;
};

Exit run(const GenerateArguments& arguments);
Exit run(const ExtractArguments& arguments);
Exit run(const MinimizeArguments& arguments);
Exit run(const ReplayArguments& arguments);
Exit run(const RunArguments& arguments);
Exit run(const MergeArguments& arguments);
Exit run(const DiffArguments& arguments);
Exit run(const CampaignArguments& arguments);
Exit run(const ConformanceArguments& arguments);
Exit run(const ExportArguments& arguments);
Exit run(const CompareArguments& arguments);
Exit run(const CheckArguments& arguments);
Exit run(const ExplainArguments& arguments);
Exit run(const RepairArguments& arguments);
Exit run(const DumpArguments& arguments);

/// Parses the command line, and runs the command that it names.
Exit run_command_line(int argc, const char* const* argv);

}  // namespace unspool::cli
