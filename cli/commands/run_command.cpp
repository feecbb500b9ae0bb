#include <set>

#include "cli/commands/checking.h"
#include "emu/check/selection.h"
#include "emu/host/text.h"
#include "emu/policy/known_faults.h"
#include "emu/run/run.h"

namespace unspool::cli {
namespace {

Result<std::vector<uint64_t>> parse_arguments(const std::vector<std::string>& texts) {
  std::vector<uint64_t> values;
  for (const std::string_view text : texts) {
    const bool is_negative = text.starts_with('-');
    const std::optional<uint64_t> value = parse_number(text.substr(is_negative ? 1 : 0));
    if (!value) {
      return fail(fmt::format("--arg takes a 64-bit integer, not `{}`", text));
    }
    values.push_back(is_negative ? 0 - *value : *value);
  }
  return values;
}

void write_mismatches(const Console& console, const std::vector<std::string>& mismatches,
                      std::string_view what) {
  constexpr size_t kMostShown = 20;
  for (size_t index = 0; index < std::min(mismatches.size(), kMostShown); ++index) {
    console.line("{} {}", console.paint(Style::kRed, "error:"), printable(mismatches[index]));
  }
  if (mismatches.size() > kMostShown) {
    console.line("  and at {} more {}", mismatches.size() - kMostShown, what);
  }
}

/// The known fault that `check` finds at this place, if any.
const KnownFault* known_fault_at(const Module& module, const ModuleReport& report, Rva rva) {
  const KnownFaults faults(module);
  for (const FunctionReport& function : report.functions) {
    for (const Finding& finding : function.findings) {
      if (std::ranges::binary_search(finding.rvas, rva)) {
        return faults.find(function, finding);
      }
    }
  }
  return nullptr;
}

/// A whole program brings its toolchain's library with it, whose known faults are not the program's. This
/// takes those out, and returns their origins. It names the other known faults.
std::set<std::string_view> sort_out_known(const Module& module, RunReport& report) {
  constexpr size_t kMostLookedAt = 500;
  CheckOptions options;
  for (const uint64_t address :
       std::span(report.mismatch_addresses).first(std::min(report.mismatches.size(), kMostLookedAt))) {
    if (const std::optional<Rva> rva = module.to_rva(address); rva && module.is_code(*rva)) {
      options.functions.push_back(fmt::format("{:#x}", *rva));
    }
  }
  const ModuleReport checked = options.functions.empty() ? ModuleReport() : Checker().check(module, options);
  std::set<std::string_view> origins;
  for (size_t index = 0; index < std::min(report.mismatches.size(), kMostLookedAt); ++index) {
    const Rva rva = module.to_rva(report.mismatch_addresses[index]).value_or(kNoRva);
    const KnownFault* fault = known_fault_at(module, checked, rva);
    if (fault != nullptr && fault->id == "mingw-x87-rounding") {
      origins.insert(fault->origin);
      report.mismatches[index].clear();
    } else if (fault != nullptr) {
      report.mismatches[index] += fmt::format(" (known: {})", fault->id);
    }
  }
  std::erase(report.mismatches, "");
  return origins;
}

/// Shows what the program prints, a line at a time. Its text stays text: only tabs pass as they are.
class ProgramOutput {
 public:
  void add(Stream stream, std::string_view text) {
    std::string& line = lines_[stream == Stream::kErrors ? 1 : 0];
    for (const char letter : text) {
      if (letter == '\n') {
        show(stream, line);
      } else {
        line += letter;
      }
    }
  }

  void finish() {
    for (const Stream stream : {Stream::kOutput, Stream::kErrors}) {
      if (!lines_[stream == Stream::kErrors ? 1 : 0].empty()) {
        add(stream, "\n");
      }
    }
  }

 private:
  static void show(Stream stream, std::string& line) {
    std::string shown;
    std::string_view rest = line;
    rest.remove_suffix(rest.ends_with('\r') ? 1 : 0);
    for (size_t tab = rest.find('\t'); tab != std::string_view::npos; tab = rest.find('\t')) {
      shown += printable(rest.substr(0, tab)) + '\t';
      rest.remove_prefix(tab + 1);
    }
    shown += printable(rest) + '\n';
    if (stream == Stream::kErrors) {
      // Both streams may lead to one place.
      std::fflush(stdout);
    }
    std::fputs(shown.c_str(), stream == Stream::kErrors ? stderr : stdout);
    line.clear();
  }

  std::array<std::string, 2> lines_;
};

Result<Input> load_program(const RunArguments& arguments) {
  if (!arguments.entry.empty()) {
    return load_module_with(arguments.path, arguments.entry);
  }
  if (!arguments.arguments.empty()) {
    return fail("--arg needs --entry");
  }
  return load(arguments.path).map([](std::vector<Input> inputs) { return std::move(inputs.front()); });
}

/// Returns whether all is well.
bool inject(const Console& console, const Module& module, const RunOptions& options, Workbench& bench) {
  ProgressBar progress;
  const InjectionReport report = inject_exceptions(module, options, bench, [&](size_t done, size_t total) {
                                   progress.show("injecting", done, total);
                                 }).value_or(InjectionReport{});
  progress.clear();
  write_mismatches(console, report.mismatches, "injections");
  console.line("{} injected: {} caught, {} wrong, {} inconclusive; {}",
               count_of(report.injected, "exception"), report.caught, report.mismatches.size(),
               report.inconclusive, count_of(report.handler_calls, "handler call"));
  return report.mismatches.empty();
}

}  // namespace

Exit run(const RunArguments& arguments) {
  const Result<std::vector<uint64_t>> values = parse_arguments(arguments.arguments);
  const Result<Input> input = values ? load_program(arguments) : fail(values.error());
  const Result<std::vector<Library>> libraries = input ? read_libraries(arguments.dlls) : fail(input.error());
  if (!libraries) {
    return refuse(libraries.error());
  }
  const Module& module = input->content->module;
  const Console console;
  RunOptions options{.arguments = *values, .libraries = *libraries};
  if (!arguments.entry.empty()) {
    options.entry = resolve_selector(module, arguments.entry).front();
  }
  ProgramOutput output;
  options.on_output = [&](Stream stream, std::string_view text) { output.add(stream, text); };
  options.budget = arguments.budget.value_or(options.budget);
  if (arguments.trace) {
    options.on_trace = [&](std::string_view line) { console.line("{}", printable(line)); };
  }
  Workbench bench;
  Result<RunReport> report = run_function(module, options, bench);
  output.finish();
  if (!report) {
    return refuse(describe_error(input->name, report.error()));
  }
  std::set<std::string_view> excused =
      options.entry ? std::set<std::string_view>() : sort_out_known(module, *report);
  if (report->met_libgcc_probe) {
    excused.insert("libgcc's ___chkstk_ms, which has no table entry");
  }
  write_mismatches(console, report->mismatches, "instructions");
  console.line("{}, with the whole stack checked at each", count_of(report->instructions, "instruction"));
  for (const std::string_view origin : excused) {
    console.line("  not counted: the wrong walks in {}", origin);
  }
  const bool injects_well =
      !arguments.inject || report->ending == RunReport::kStopped || inject(console, module, options, bench);
  if (report->ending == RunReport::kReturned) {
    console.line("returned {}", static_cast<int32_t>(report->rax));
    return report->mismatches.empty() && injects_well ? Exit::kNothingWrong : Exit::kSomethingWrong;
  }
  console.line("{}", console.paint(Style::kRed, printable(report->reason)));
  for (size_t depth = 0; depth < report->stack_trace.size(); ++depth) {
    console.line("  #{} {}", depth, printable(report->stack_trace[depth]));
  }
  return report->ending == RunReport::kFailed ? Exit::kSomethingWrong
                                              : refuse(fmt::format("{}: {}", input->name, report->reason));
}

}  // namespace unspool::cli
