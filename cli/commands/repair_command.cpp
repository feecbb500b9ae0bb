#include "cli/commands/checking.h"
#include "cli/reports/finding_text.h"
#include "cli/reports/short_names.h"
#include "emu/check/selection.h"
#include "emu/host/files.h"
#include "emu/host/text.h"
#include "emu/inputs/names.h"
#include "emu/repair/advice/source_patch.h"
#include "emu/repair/files.h"

namespace unspool::cli {
namespace {

bool has_version_3(const Module& module, Rva rva) {
  const RuntimeFunction* row = module.find_entry(rva);
  return row != nullptr && first_link(module, *row).value_or(Link()).info.version == 3;
}

/// Says what a repair has done, and what is left for the user.
class RepairAccount {
 public:
  explicit RepairAccount(bool shows_all) : shows_all_(shows_all) {}

  void add(RepairedFile::Part& part) {
    Repair& repair = *part.repair;
    add_demangled_names(repair.report);
    Sources(part.name, repair.module).add_lines(repair.report);
    were_wrong_ += repair.were_wrong;
    internal_errors_ += repair.report.internal_errors;
    for (const FunctionReport& function : repair.report.functions) {
      if (const auto form = repair.forms.find(function.rva); form != repair.forms.end()) {
        ++forms_[static_cast<size_t>(form->second)];
        inconclusive_ += function.verdict == Verdict::kInconclusive ? 1 : 0;
        if (form->second == repair::Shape::kFragments) {
          (has_version_3(repair.module, function.rva) ? fragmented_in_version_3_ : fragmented_)
              .push_back(display_name(function));
        }
      }
      write_new_handler_faults(part, function);
      if (function.verdict == Verdict::kWrong && (++still_wrong_ <= kFewFunctions || shows_all_)) {
        write_faults(names_.name_of(part.name, part.member), repair, function);
      }
    }
  }

  Exit finish() const {
    if (still_wrong_ > kFewFunctions && !shows_all_) {
      console_.line("  and {} more; --all shows them\n", still_wrong_ - kFewFunctions);
    }
    for (const std::string& line : names_.legend()) {
      console_.line("{}", line);
    }
    const auto [plain, chained, fragments] = forms_;
    write_fragmented("fragments, which Windows accepts and some other unwinders do not", fragmented_);
    write_fragmented("fragments of version 3, which no Windows has run", fragmented_in_version_3_);
    if (plain + chained + fragments != 0) {
      console_.line("new tables for {}: {} with one record, {} with chained saves, {} in fragments{}",
                    count_of(plain + chained + fragments, "function"), plain, chained, fragments,
                    inconclusive_ != 0 ? fmt::format("; {} now inconclusive", inconclusive_) : "");
    }
    console_.line("{} wrong before, {} now", count_of(were_wrong_, "function"), still_wrong_);
    if (handler_faults_ != 0) {
      console_.line("{} about handlers that the old tables did not have",
                    count_of(handler_faults_, "finding"));
    }
    if (internal_errors_ != 0) {
      refuse(fmt::format("internal error in {}", count_of(internal_errors_, "function")));
      return Exit::kInternalFault;
    }
    return still_wrong_ + handler_faults_ != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong;
  }

 private:
  static constexpr size_t kFewFunctions = 5;

  void write_fragmented(std::string_view what, std::span<const std::string> names) const {
    const size_t shown = shows_all_ ? names.size() : std::min(names.size(), kFewFunctions);
    if (shown != 0) {
      console_.line("{}, were needed for {}{}", what, fmt::join(names.first(shown), ", "),
                    names.size() > shown ? " and others" : "");
    }
  }

  void write_new_handler_faults(const RepairedFile::Part& part, const FunctionReport& function) {
    const Repair& repair = *part.repair;
    const auto [first, last] = repair.new_handler_faults.equal_range(function.rva);
    for (auto fault = first; fault != last; ++fault) {
      if (++handler_faults_ > kFewFunctions && !shows_all_) {
        continue;
      }
      Finding finding = *function.find(fault->second);
      finding.advice =
          "this comes with the new tables, and repair does not rewrite a handler's data: mend the code, or "
          "the data, before you use the copy";
      const std::string name = names_.name_of(part.name, part.member);
      console_.write(format_finding(console_, name, repair.module, function, finding) +
                     format_advice(console_, finding) + "\n");
    }
  }

  void write_faults(const std::string& name, const Repair& repair, const FunctionReport& function) const {
    const auto obstacles = repair.obstacles.find(function.rva);
    for (Finding finding : function.findings) {
      if (obstacles != repair.obstacles.end() && finding.rule != Rule::kContextSwitch) {
        finding.advice = fmt::format("{}", fmt::join(obstacles->second, "\n"));
      }
      if (finding.level() == Level::kError) {
        console_.write(format_finding(console_, name, repair.module, function, finding) +
                       format_advice(console_, finding));
      }
    }
    console_.write("\n");
  }

  Console console_;
  bool shows_all_;
  ShortNames names_;
  size_t were_wrong_ = 0;
  size_t still_wrong_ = 0;
  size_t inconclusive_ = 0;
  size_t handler_faults_ = 0;
  size_t internal_errors_ = 0;
  std::array<size_t, 3> forms_{};
  std::vector<std::string> fragmented_;
  std::vector<std::string> fragmented_in_version_3_;
};

/// Names from a PDB are known only here, where the image has been read from its place.
CheckOptions resolved(CheckOptions options, const std::vector<Input>& inputs) {
  for (const std::string& selector :
       inputs.size() == 1 ? std::exchange(options.functions, {}) : std::vector<std::string>()) {
    for (const Rva rva : resolve_selector(inputs.front().content->module, selector)) {
      options.functions.push_back(fmt::format("{:#x}", rva));
    }
  }
  return options;
}

Exit write_repaired(const RepairArguments& arguments, const CheckOptions& options) {
  const Result<FileContents> input = read_file(arguments.path);
  if (input && looks_like_package(input->bytes)) {
    return refuse(describe_error(arguments.path,
                                 {"an archive is not rewritten: repair its files before packing them"}));
  }
  Checker checker;
  Result<RepairedFile> repaired =
      input ? repair_file(arguments.path, input->bytes, checker, {options, arguments.drops_signature})
            : fail(input.error());
  if (!repaired) {
    return refuse(describe_error(arguments.path, repaired.error()));
  }
  if (const Result<void> written = write_file(arguments.output, as_text(repaired->bytes)); !written) {
    return refuse(written.error());
  }
  Exit status = Exit::kNothingWrong;
  RepairAccount account(arguments.all);
  for (RepairedFile::Part& part : repaired->parts) {
    if (part.repair) {
      account.add(part);
    } else if (!part.repair.error().is_unsupported) {
      status = refuse(describe_error(part.name, {"left as it was: " + part.repair.error().message}));
    }
  }
  return std::max(status, account.finish());
}

Exit print_patch(const RepairArguments& arguments, const CheckOptions& options,
                 const std::vector<Input>& inputs) {
  std::error_code ignored;
  if (!arguments.source.empty() && !std::filesystem::is_regular_file(arguments.source, ignored)) {
    return refuse(fmt::format("{}: there is no such source file", printable(arguments.source)));
  }
  const Console errors(stderr);
  SourcePatch patch(syntax_from_name(arguments.checking.syntax), arguments.source);
  Checker checker;
  ShortNames names;
  size_t omitted = 0;
  size_t repairable = 0;
  for (const Input& input : inputs) {
    const Module& module = input.content->module;
    const CheckOptions own = input.content->with_convention(options);
    const ModuleReport report = checker.check(module, own);
    Sources sources(input.name, module);
    for (const auto& [function, reason, can_be_repaired] : patch.add(checker, module, sources, own, report)) {
      errors.line("{}: {}: not patched: {}", printable(names.name_of(input.name, input.member)),
                  display_name(*function), printable(reason));
      ++omitted;
      repairable += can_be_repaired ? 1 : 0;
    }
  }
  for (const std::string& line : names.legend()) {
    errors.line("{}", line);
  }
  Console().write(patch.text());
  if (repairable != 0) {
    errors.line("{} left out; `unspool repair {} -o OUT` writes tables{} without the source",
                count_of(omitted, "function"), printable(arguments.path),
                repairable < omitted ? fmt::format(" for {} of them", repairable) : "");
  } else if (omitted != 0) {
    errors.line("{} left out, which no table can mend: the code has to change",
                count_of(omitted, "function"));
  }
  return omitted != 0 ? Exit::kSomethingWrong : Exit::kNothingWrong;
}

}  // namespace

Exit run(const RepairArguments& arguments) {
  if (arguments.output.empty() && !arguments.wants_patch) {
    return refuse("give -o FILE for a repaired copy, or --patch for a diff of the source");
  }
  const Result<CheckOptions> options = to_options(arguments.checking);
  const Result<std::vector<Input>> inputs = options ? load(arguments.path) : fail(options.error());
  const Result<void> found = inputs ? require_functions(*inputs, options->functions) : fail(inputs.error());
  if (!found) {
    return refuse(found.error());
  }
  return arguments.wants_patch ? print_patch(arguments, *options, *inputs)
                               : write_repaired(arguments, resolved(*options, *inputs));
}

}  // namespace unspool::cli
