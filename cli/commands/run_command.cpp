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
      const KnownFault* fault =
          std::ranges::binary_search(finding.rvas, rva) ? faults.find(function, finding) : nullptr;
      if (fault != nullptr) {
        return fault;
      }
    }
  }
  return nullptr;
}

/// mingw-w64 has these in assembly, for some of the three types, and gives them no table entry.
bool is_mingw_maths_assembly(const Module& module, Rva rva) {
  constexpr std::string_view kNames = " ceil exp2 floor ilogb nearbyint remquo scalbln scalbn ";
  const auto after = std::ranges::upper_bound(module.symbols, rva, {}, &Symbol::rva);
  if (module.find_entry(rva) != nullptr || after == module.symbols.begin()) {
    return false;
  }
  const std::string_view name = module.name_at(std::prev(after)->rva);
  const auto is_listed = [&](std::string_view stem) {
    return kNames.find(fmt::format(" {} ", stem)) != std::string_view::npos;
  };
  return is_listed(name) ||
         ((name.ends_with('f') || name.ends_with('l')) && is_listed(name.substr(0, name.size() - 1)));
}

/// A whole program brings its toolchain's library with it, whose known faults are not the program's. This
/// takes those out, and returns whether there were any. It names the other known faults.
bool sort_out_known(const Module& module, RunReport& report) {
  constexpr size_t kMostLookedAt = 500;
  const auto places =
      std::span(report.mismatch_places).first(std::min(report.mismatches.size(), kMostLookedAt));
  CheckOptions options;
  for (const RunReport::Place& place : places) {
    // Only its start tells which function an address without a table entry is in.
    for (const uint64_t address : {place.entered_at, place.address}) {
      if (const std::optional<Rva> rva = module.to_rva(address); rva && module.is_code(*rva)) {
        options.functions.push_back(fmt::format("{:#x}", *rva));
      }
    }
  }
  const ModuleReport checked = options.functions.empty() ? ModuleReport() : Checker().check(module, options);
  for (size_t index = 0; index < places.size(); ++index) {
    const Rva rva = module.to_rva(places[index].address).value_or(kNoRva);
    const KnownFault* fault = known_fault_at(module, checked, rva);
    if ((fault != nullptr && fault->id == "mingw-x87-rounding") ||
        (report.met_libgcc_probe && module.is_code(rva) && is_mingw_maths_assembly(module, rva))) {
      report.mismatches[index].clear();
    } else if (fault != nullptr) {
      report.mismatches[index] += fmt::format(" (known: {})", fault->id);
    }
  }
  return std::erase(report.mismatches, "") > 0;
}

void write_checks(const Console& console, const Module& module, RunReport& report, bool is_whole_program) {
  const bool met_maths = is_whole_program && sort_out_known(module, report);
  write_mismatches(console, report.mismatches, "instructions");
  console.line("{}, with the whole stack checked at each", count_of(report.instructions, "instruction"));
  for (const auto& [is_met, origin] : {
           std::pair(report.met_libgcc_probe, "libgcc's ___chkstk_ms, which has no table entry"),
           std::pair(met_maths, "mingw-w64's maths library, whose assembly moves RSP"),
           std::pair(report.met_nonlocal_jump, "a jump to another frame, such as __builtin_longjmp"),
       }) {
    if (is_met) {
      console.line("  not counted: the wrong walks in {}", origin);
    }
  }
  if (is_whole_program && report.has_read_mxcsr) {
    console.line("  not exact: the program reads MXCSR, and floating-point exceptions set no flags here");
  }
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

  /// A last line gets an end where unspool's own lines follow it.
  void finish(bool is_stdout_shared) {
    if (!lines_[0].empty()) {
      show(Stream::kOutput, lines_[0], is_stdout_shared ? "\n" : "");
    }
    if (!lines_[1].empty()) {
      show(Stream::kErrors, lines_[1]);
    }
  }

 private:
  static void show(Stream stream, std::string& line, const char* end = "\n") {
    std::string shown;
    std::string_view rest = line;
    rest.remove_suffix(rest.ends_with('\r') ? 1 : 0);
    for (size_t tab = rest.find('\t'); tab != std::string_view::npos; tab = rest.find('\t')) {
      shown += printable(rest.substr(0, tab)) + '\t';
      rest.remove_prefix(tab + 1);
    }
    shown += printable(rest) + end;
    std::FILE* file = stream == Stream::kErrors ? stderr : stdout;
    std::fputs(shown.c_str(), file);
    // The run may be long, or be killed, and both streams may lead to one place.
    std::fflush(file);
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
  const Console console(arguments.quiet ? stderr : stdout);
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
  output.finish(!arguments.quiet);
  if (!report) {
    return refuse(describe_error(input->name, report.error()));
  }
  write_checks(console, module, *report, !options.entry);
  const bool injects_well =
      !arguments.inject || report->ending == RunReport::kStopped || inject(console, module, options, bench);
  if (report->ending == RunReport::kReturned) {
    console.line("returned {}", static_cast<int32_t>(report->rax));
    return report->mismatches.empty() && injects_well ? Exit::kNothingWrong : Exit::kSomethingWrong;
  }
  // The refusal below has the whole reason.
  const std::string cause = report->reason.substr(0, report->reason.find(". Also missing: "));
  if (report->ending == RunReport::kFailed || !arguments.quiet) {
    console.line("{}", console.paint(Style::kRed, printable(cause)));
  }
  for (size_t depth = 0; depth < report->stack_trace.size(); ++depth) {
    console.line("  #{} {}", depth, printable(report->stack_trace[depth]));
  }
  return report->ending == RunReport::kFailed ? Exit::kSomethingWrong
                                              : refuse(fmt::format("{}: {}", input->name, report->reason));
}

}  // namespace unspool::cli
