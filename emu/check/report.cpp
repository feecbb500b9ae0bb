#include "emu/check/report.h"

#include <fmt/format.h>

namespace unspool {
namespace {

bool is_error_finding(const Finding& finding) {
  return finding.level() == Level::kError;
}

/// If the function has lost its row to the linker, makes its error say so. Returns whether it has.
bool name_link_cause(FunctionReport& function) {
  const Finding* padding = function.find(Rule::kPdataPadding);
  const Finding* cause = padding != nullptr ? padding : function.find(Rule::kWrongRelocation);
  const auto error = std::ranges::find_if(function.findings, is_error_finding);
  if (cause == nullptr || error == function.findings.end()) {
    return false;
  }
  const Rule rule = error->rule;
  const bool has_lost_row = rule == Rule::kMissingTableEntry || rule == Rule::kCodeOutsideEntry;
  if (has_lost_row) {
    error->message = fmt::format("{}, so Windows finds no row for this code", cause->message);
    error->advice = cause->fix();
  }
  return has_lost_row;
}

}  // namespace

const Finding* FunctionReport::find(Rule rule) const {
  const auto found = std::ranges::find(findings, rule, &Finding::rule);
  return found != findings.end() ? &*found : nullptr;
}

ByteAccount& ByteAccount::operator+=(const ByteAccount& other) {
  checked += other.checked;
  dead += other.dead;
  data += other.data;
  padding += other.padding;
  unknown += other.unknown;
  return *this;
}

Summary& Summary::operator+=(const Summary& other) {
  correct += other.correct;
  wrong += other.wrong;
  inconclusive += other.inconclusive;
  instructions += other.instructions;
  bytes += other.bytes;
  return *this;
}

Summary ModuleReport::summary() const {
  const auto count = [this](Verdict verdict) {
    return static_cast<uint64_t>(std::ranges::count(functions, verdict, &FunctionReport::verdict));
  };
  return {count(Verdict::kCorrect), count(Verdict::kWrong), count(Verdict::kInconclusive), instructions,
          bytes};
}

std::string describe(const ModuleReport& report) {
  std::string text;
  for (const FunctionReport& function : report.functions) {
    const std::string name = function.name.empty() ? fmt::format("{:#x}", function.rva) : function.name;
    for (const Finding& finding : function.findings) {
      text +=
          fmt::format("{} at {:#x}: {}: {}{} [{}]\n", name, finding.location(), level_name(finding.level()),
                      finding.message, finding.notes.empty() ? "" : ": " + finding.notes.front().text,
                      info(finding.rule).name);
    }
    for (const std::string& doubt : function.doubts) {
      text += fmt::format("{}: inconclusive: {}\n", name, doubt);
    }
  }
  return text;
}

std::string_view verdict_name(Verdict verdict) {
  constexpr std::array<std::string_view, 3> kNames = {"correct", "wrong", "inconclusive"};
  return kNames[static_cast<size_t>(verdict)];
}

std::string_view convention_name(Convention convention) {
  return convention == Convention::kWindows ? "windows" : "frame-pointer";
}

std::optional<Convention> convention_from_name(std::string_view name) {
  for (const Convention convention : {Convention::kWindows, Convention::kFramePointer}) {
    if (name == convention_name(convention)) {
      return convention;
    }
  }
  return std::nullopt;
}

std::string_view impact_name(Impact impact) {
  constexpr std::array<std::string_view, 5> kNames = {"nothing-seen", "sampling", "faults", "exceptions",
                                                      "execution"};
  return kNames[static_cast<size_t>(impact)];
}

std::string_view describe(Impact impact) {
  constexpr std::array<std::string_view, 5> kPhrases = {
      "nothing that was seen, but other unwinders may disagree with Windows",
      "profilers, debuggers and thread suspension (exceptions are not affected)",
      "profilers, debuggers, thread suspension, and exceptions that these instructions raise",
      "exceptions, and every stack walk through this function",
      "the program itself, which may crash or lose data on Windows (unwinding is not affected)",
  };
  return kPhrases[static_cast<size_t>(impact)];
}

std::string_view what_breaks(const Finding& finding) {
  const bool concerns_handler =
      finding.rule == Rule::kCallBeforeEpilog ||
      (finding.rule >= Rule::kHandlerNotExecutable && finding.rule <= Rule::kEstablisherFrameVaries);
  if (concerns_handler && finding.impact == Impact::kExceptions) {
    return "the handling of exceptions in this function (stack walks are not affected)";
  }
  if (concerns_handler && finding.impact == Impact::kFaults) {
    return "the handling of exceptions that these instructions raise (stack walks are not affected)";
  }
  return describe(finding.impact);
}

void name_link_causes(const Module& module, ModuleReport& report) {
  if (module.link_faults.empty() || std::ranges::count_if(report.functions, name_link_cause) == 0) {
    return;
  }
  // What a mangled row is read as is no function, and overlaps those that are.
  const auto is_phantom = [&](const FunctionReport& function) {
    return !module.is_code(function.rva) &&
           std::ranges::none_of(function.findings, concerns_linking, &Finding::rule);
  };
  if (std::erase_if(report.functions, is_phantom) == 0) {
    return;
  }
  for (FunctionReport& function : report.functions) {
    std::erase_if(function.findings,
                  [](const Finding& finding) { return finding.rule == Rule::kEntriesOverlap; });
  }
}

}  // namespace unspool
