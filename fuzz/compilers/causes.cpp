#include "fuzz/compilers/causes.h"

#include <fmt/format.h>

#include "emu/check/trials.h"
#include "emu/host/text.h"
#include "emu/policy/known_faults.h"
#include "fuzz/compilers/programs.h"
#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

using NamePair = std::pair<std::string_view, std::string_view>;

/// A known fault may break several rules, and has one folder all the same.
constexpr auto kFoldersOfFaults = std::to_array<NamePair>({
    {"clang-vzeroupper", "instruction-in-epilog.vzeroupper"},
    {"clang-funclet-moves-rsp", "stack-moves-in-body.catch"},
    {"clang-funclet-overwrites-xmm", "save-overwritten.catch"},
    {"clang-pop2-under-version-1", "instruction-in-epilog.pop"},
    {"clang-push-before-probe", "prolog-mismatch.push-before-probe"},
    {"clang-preserve-most-xmm", "unsaved-register.preserve_most"},
    {"clang-setjmp-epilog", "epilog-mismatch.setjmp"},
    {"clang-call-terminate", "missing-table-entry.call-terminate"},
    {"clang-v3-probe", "prolog-mismatch.v3-probe"},
    {"clang-v3-vzeroupper", "epilog-not-listed.vzeroupper"},
    {"clang-v3-funclet-xmm", "wrong-save-slot.v3-funclet"},
    {"clang-pair-order", "epilog-pair-order"},
    {"gcc-realign-in-prolog", "prolog-mismatch.realign"},
    {"gcc-early-frame-register", "wrong-save-slot.early-frame-register"},
    {"gcc-push-after-frame-register", "wrong-save-slot.push-after-frame-register"},
    {"gcc-cold-part", "jump-read-as-tail-call.hot-and-cold"},
    {"gcc-sysv-abi", "missing-table-entry.private_abi"},
    {"clang-scope-one-byte-late", "handler-range-splits-instruction"},
    {"clang-pushes-base-pointer", "stack-moves-in-body.base-pointer"},
    {"clang-preserve-all-ymm", "unsaved-register.preserve_all"},
    {"clang-preserve-all-r30", "register-not-preserved.preserve_all"},
    {"clang-async-scope-order", "handler-range-order.async"},
    {"clang-catch-ends-in-other-funclet", "handler-bad-target.continuation"},
    {"clang-zeroes-in-epilog", "instruction-in-epilog.zeroing"},
    {"gcc-zeroes-in-epilog", "instruction-in-epilog.zeroing"},
    {"clang-oz-pushes-in-funclet", "stack-moves-in-body.push-and-pop"},
    {"clang-preserve-most-red-zone", "data-below-rsp.preserve_most"},
    {"clang-finally-counts-from-rsp", "data-below-rsp.finally"},
    {"gcc-pads-handler-data", "handler-data-malformed.large-model"},
    {"gcc-changes-r30", "register-not-preserved.r30"},
    {"gcc-push2-offsets", "wrong-save-slot.push2"},
    {"gcc-pop2-under-version-1", "instruction-in-epilog.pop"},
});

struct KnownFailure {
  std::string_view start_of_cause;
  /// In docs/bugs-found.md.
  std::string_view name;
  /// Where the message says little: what the source and the command must hold.
  std::string_view in_source = "";
  std::string_view in_command = "";
};

constexpr auto kKnownFailures = std::to_array<KnownFailure>({
    {"crash.in-choose_baseaddr", "gcc-crash-choose-baseaddr"},
    {"crash.in-seh_cfa_offset", "gcc-crash-seh-cfa-offset", "", "-mapx"},
    {"crash.in-i386_pe_seh_unwind_emit", "gcc-crash-stack-clash", "", "-fstack-clash-protection"},
    {"crash.in-x86-assembly-printer", "clang-crash-sysv-async", "", kAsyncExceptionsFlag},
    {"refusal.seh_handlerdata-used-outside", "gcc-refuses-sysv-handler", "sysv_abi"},
    {"refusal.offset-is-not-a-multiple-of", "clang-refuses-frame-offset"},
    {"refusal.interference-usage-of-base-pointer", "clang-refuses-base-pointer", "__try"},
});

/// Text in the function's name or the message that tells this cause from others of its rule; may be empty.
std::string mark_of(const FunctionReport& function, const Finding& finding) {
  const std::string& message = finding.message;
  // APX has four instructions that pop, and version 1 misses each for one reason.
  if (finding.rule == Rule::kInstructionInEpilog && message.starts_with("`pop")) {
    return "`pop";
  }
  // These messages start with the instruction that is to blame.
  if (finding.rule == Rule::kInstructionInEpilog ||
      (finding.rule == Rule::kEpilogNotListed && message.starts_with('`'))) {
    return message.substr(0, message.find_first_of(" `", 1));
  }
  // Compilers build these frames with code of their own.
  for (const std::string_view mark : {"hot and cold", "catch$", "dtor$"}) {
    if (finding.rule != Rule::kEpilogPairOrder && contains(message + function.name, mark)) {
      return std::string(mark);
    }
  }
  return "";
}

bool is_apx_pop(const Finding& finding) {
  return finding.rule == Rule::kInstructionInEpilog && shapes::fits(finding.message, "`pop2*|`popp *");
}

bool changes_r30(const Finding& finding) {
  return finding.rule == Rule::kRegisterNotPreserved && shapes::fits(finding.message, "* r30 *|* r31 *");
}

/// The first address in the message that follows `lead`; zero if there is none.
Rva address_in(std::string_view message, std::string_view lead) {
  const size_t at = message.find(fmt::format("{}0x", lead));
  const std::string_view rest = at != std::string_view::npos ? message.substr(at + lead.size()) : "";
  return static_cast<Rva>(parse_number(rest.substr(0, rest.find_first_of(" `"))).value_or(0));
}

/// What GCC does to saves after `mov rbp, rsp`, with APX, and in the large code model.
std::string_view known_fault_of_gcc(const shapes::Evidence& evidence, const Build& build) {
  const Finding& finding = evidence.finding;
  const shapes::Stretch prolog = evidence.prolog();
  if (is_apx_pop(finding)) {
    return "gcc-pop2-under-version-1";
  }
  if (evidence.is(Rule::kHandlerDataMalformed) && contains(finding.message, "has no header") &&
      std::ranges::count(build.command, "-mcmodel=large") > 0) {
    return "gcc-pads-handler-data";
  }
  if (changes_r30(finding)) {
    return "gcc-changes-r30";
  }
  const bool is_of_saves = evidence.is(Rule::kWrongSaveSlot) || evidence.is(Rule::kBadFrameRegister) ||
                           evidence.is(Rule::kCodesOutOfOrder);
  if (is_of_saves && prolog.holds({"push2*"})) {
    return "gcc-push2-offsets";
  }
  const shapes::Stretch rest{{}, {std::ranges::find(prolog.texts, "mov rbp, rsp"), prolog.texts.end()}};
  if (!evidence.is(Rule::kWrongSaveSlot) || rest.texts.empty()) {
    return "";
  }
  if (evidence.concerns_only_xmms()) {
    return rest.holds({"*mov* [rbp-*], xmm*"}) ? "gcc-early-frame-register" : "";
  }
  return rest.holds({"push*"}) ? "gcc-push-after-frame-register" : "";
}

std::string_view known_fault_of_preserve_all(const shapes::Evidence& evidence, const Build& build) {
  // In a realigned frame the saves come after the prolog.
  constexpr size_t kFirstInstructions = 48;
  if (!contains(build.program.text, "preserve_all")) {
    return "";
  }
  const shapes::Stretch start = evidence.code_at(evidence.function.rva, kFirstInstructions);
  if (contains(evidence.finding.message, "xmm") && start.holds({"vmov* *], ymm*|vmov* *], zmm*"})) {
    return "clang-preserve-all-ymm";
  }
  return changes_r30(evidence.finding) ? "clang-preserve-all-r30" : "";
}

std::string_view known_fault_below_rsp(const shapes::Evidence& evidence, const Build& build) {
  const std::string& source = build.program.text;
  const auto has = [&](std::string_view pattern) {
    return std::ranges::any_of(evidence.function.parts,
                               [&](Range part) { return evidence.has_in(part, pattern); });
  };
  const bool may_use_red_zone = std::ranges::count(build.command, kNoProbesFlag) > 0 &&
                                (contains(source, "preserve_most") || contains(source, "preserve_all"));
  if (may_use_red_zone && !has("call *") && evidence.function.find(Rule::kDataBelowRsp) != nullptr) {
    return "clang-preserve-most-red-zone";
  }
  const bool has_constructs = contains(source, "__finally") && contains(source, "__builtin_setjmp");
  return evidence.is(Rule::kDataBelowRsp) && has_constructs && has("lea *, [rsp-*")
             ? "clang-finally-counts-from-rsp"
             : "";
}

/// Whether the first address in the message lies in a funclet that cleans up, past its start.
bool is_in_cleanup(const Module& module, std::string_view message) {
  const Rva rva = address_in(message, " ");
  const RuntimeFunction* entry = module.find_entry(rva);
  return entry != nullptr && entry->begin != rva && contains(module.name_at(entry->begin), "dtor$");
}

/// Whether only the reloads of XMM registers are wrong, under version 3, whose epilogs have their own codes.
bool is_in_version_3_epilog(const shapes::Evidence& evidence) {
  const std::optional<Link> link = evidence.record_at(evidence.function.rva);
  return link && link->info.version == 3 && evidence.concerns_only_xmms() &&
         evidence.is_each_stretch(
             [](const shapes::Stretch& wrong) { return wrong.has_only("*mov* xmm*, [rsp+*"); });
}

std::string_view known_fault_of_clang(const shapes::Evidence& evidence, const Build& build) {
  const std::string& message = evidence.finding.message;
  const bool is_funclet = mark_of(evidence.function, evidence.finding).ends_with('$');
  switch (evidence.finding.rule) {
    case Rule::kInstructionInEpilog:
      if (is_apx_pop(evidence.finding)) {
        return "clang-pop2-under-version-1";
      }
      return message.starts_with("`vzeroupper`") ? "clang-vzeroupper" : "";
    case Rule::kSaveOverwritten:
      return is_funclet && contains(message, "slot of xmm") ? "clang-funclet-overwrites-xmm" : "";
    case Rule::kStackMovesInBody:
      if (is_funclet && shapes::fits(message, "`push rbx`*|`pushp rbx`*")) {
        return "clang-pushes-base-pointer";
      }
      if (is_funclet && message.starts_with("`push 0x") &&
          (contains(join_command(build.command), "-Oz") || contains(build.program.text, "minsize"))) {
        return "clang-oz-pushes-in-funclet";
      }
      return is_funclet && message.starts_with("`sub rsp") ? "clang-funclet-moves-rsp" : "";
    case Rule::kDataInHomeArea:
      return evidence.code_at(address_in(message, "set at "), 2).equals({"push rbx|pushp rbx", "push rax"})
                 ? "clang-pushes-base-pointer"
                 : "";
    case Rule::kWrongSaveSlot:
      return is_funclet && is_in_version_3_epilog(evidence) ? "clang-v3-funclet-xmm"
                                                            : known_fault_below_rsp(evidence, build);
    case Rule::kSaveBelowRsp:
    case Rule::kDataBelowRsp:
      return known_fault_below_rsp(evidence, build);
    case Rule::kUnsavedRegister:
    case Rule::kRegisterNotPreserved:
      return known_fault_of_preserve_all(evidence, build);
    case Rule::kJumpReadAsTailCall:
      return is_funclet && is_in_cleanup(evidence.module(), message) ? "clang-catch-ends-in-other-funclet"
                                                                     : "";
    case Rule::kHandlerBadTarget:
      return contains(message, "the continuation at ") && is_in_cleanup(evidence.module(), message)
                 ? "clang-catch-ends-in-other-funclet"
                 : "";
    case Rule::kHandlerRangeSplitsInstruction:
      return "clang-scope-one-byte-late";
    case Rule::kHandlerRangeOrder:
      return std::ranges::count(build.command, kAsyncExceptionsFlag) > 0 ? "clang-async-scope-order" : "";
    default:
      return "";
  }
}

/// If a later clang has one of these again, that is news.
bool is_mended_since_clang_14(std::string_view id) {
  return id == "clang-preserve-most-xmm" || id == "clang-setjmp-epilog" || id == "clang-call-terminate";
}

/// Empty for a new fault. Knowing the compiler and the source, a campaign can tell more than shapes do.
std::string_view known_fault(const KnownFaults& faults, const shapes::Evidence& evidence,
                             const Build& build) {
  const auto& [marks, function, finding] = evidence;
  const Compiler& compiler = *build.compiler;
  if (finding.rule == Rule::kMissingTableEntry && has_private_abi(marks.module(), function) &&
      !compiler.is_clang) {
    return "gcc-sysv-abi";
  }
  const KnownFault* fault = faults.find(function, finding);
  if (fault != nullptr &&
      (!is_mended_since_clang_14(fault->id) || contains(compiler.version, "version 14."))) {
    return fault->id;
  }
  const bool is_zeroing = shapes::fits(finding.message, "`*xor* *|`fldz`*|`vzeroall`*|`mov* *");
  if (finding.rule == Rule::kInstructionInEpilog && is_zeroing &&
      contains(join_command(build.command), "-fzero-call-used-regs")) {
    return compiler.is_clang ? "clang-zeroes-in-epilog" : "gcc-zeroes-in-epilog";
  }
  return compiler.is_clang ? known_fault_of_clang(evidence, build) : known_fault_of_gcc(evidence, build);
}

/// Whether calls are made with a frame that the tables do not describe, or the handler's data cannot be read.
/// Whatever else is found in the function may follow from that.
bool spoils_frame(const Finding& finding) {
  return finding.rule == Rule::kHandlerDataMalformed ||
         (is_fault(finding) && finding.impact == Impact::kExceptions &&
          (finding.registers & gpr_bit(kRsp)) != 0);
}

/// Some conventions have none, and `check` takes a callee that it cannot see through to keep Windows's. Only
/// the generator's own functions, f0 to f7, have such conventions.
bool may_need_no_home_area(const shapes::Evidence& evidence, const Build& build) {
  const Finding& finding = evidence.finding;
  const bool is_of_save = evidence.is(Rule::kSaveInHomeArea) && !finding.lead.empty();
  if ((!is_of_save && !evidence.is(Rule::kDataInHomeArea)) ||
      !shapes::fits(build.program.text, "*preserve_most*|*preserve_all*|*sysv_abi*")) {
    return false;
  }
  const Rva callee =
      address_in(evidence.text_at(is_of_save ? finding.lead.back() : finding.location()), "call ");
  const Import* import = evidence.module().import_at(callee);
  const std::string_view name = import != nullptr ? import->name : evidence.module().name_at(callee);
  return contains(name, kPrivateAbiMark) || shapes::fits(name, "*f0*|*f1*|*f2*|*f3*|*f4*|*f5*|*f6*|*f7*");
}

std::string cause_of(const Finding& finding, std::string_view mark, std::string_view known) {
  const std::string_view rule = info(finding.rule).name;
  if (!known.empty()) {
    const auto* folder = std::ranges::find(kFoldersOfFaults, known, &NamePair::first);
    return std::string(folder != kFoldersOfFaults.end() ? folder->second : known);
  }
  const std::string suffix = mark.ends_with('$') ? "funclet" : to_slug(mark);
  const std::string name = fmt::format("{}{}{}", rule, suffix.empty() ? "" : ".", suffix);
  // A new fault must not hide in a known one's folder.
  return std::ranges::count(kFoldersOfFaults, name, &NamePair::second) > 0 ? name + ".other" : name;
}

}  // namespace

std::string to_slug(std::string_view text) {
  constexpr size_t kLongest = 70;
  std::string slug;
  for (const char letter : to_lower(text.substr(0, kLongest))) {
    if (std::isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '_') {
      slug += letter;
    } else if (!slug.empty() && !slug.ends_with('-')) {
      slug += '-';
    }
  }
  return slug.substr(0, slug.find_last_not_of('-') + 1);
}

std::string known_failure(std::string_view cause, const Build& build) {
  const auto* bug = std::ranges::find_if(kKnownFailures, [&](const KnownFailure& row) {
    return cause.starts_with(row.start_of_cause) &&
           row.name.starts_with("clang") == build.compiler->is_clang &&
           contains(build.program.text, row.in_source) &&
           contains(join_command(build.command), row.in_command);
  });
  return bug != kKnownFailures.end() ? std::string(bug->name) : "";
}

bool has_private_abi(const Module& module, const FunctionReport& function) {
  const auto after = std::ranges::upper_bound(module.symbols, function.rva, {}, &Symbol::rva);
  const bool is_part = function.name.empty() && after != module.symbols.begin();
  return contains(is_part ? module.name_at(std::prev(after)->rva) : function.name, kPrivateAbiMark);
}

std::vector<BuildSymptom> symptoms_in(const Module& module, const ModuleReport& report, const Build& build) {
  const bool probes_stack = std::ranges::count(build.command, kNoProbesFlag) == 0;
  const KnownFaults faults(module);
  const shapes::Marks marks(module);
  std::vector<BuildSymptom> symptoms;
  for (size_t index = 0; index < report.functions.size(); ++index) {
    std::vector<BuildSymptom> own;
    const FunctionReport& function = report.functions[index];
    bool is_spoilt = false;
    for (size_t number = 0; number < function.findings.size(); ++number) {
      const Finding& finding = function.findings[number];
      // An odd record of a function that is wrong anyway is no second bug.
      const bool is_aside = function.verdict == Verdict::kWrong && finding.level() == Level::kWarning &&
                            finding.impact == Impact::kNothingSeen;
      if (is_aside || (finding.rule == Rule::kMissingStackProbe && !probes_stack) ||
          may_need_no_home_area({marks, function, finding}, build)) {
        continue;
      }
      const std::string_view known = known_fault(faults, {marks, function, finding}, build);
      const std::string mark = mark_of(function, finding);
      is_spoilt = is_spoilt || (!known.empty() && spoils_frame(finding));
      own.push_back({BuildSymptom::kFinding, cause_of(finding, mark, known), std::string(known),
                     finding.message, mark, index, number});
    }
    // A fault of its own also shows in functions that have no other.
    std::ranges::copy_if(own, std::back_inserter(symptoms), [&](const BuildSymptom& symptom) {
      return !is_spoilt || !symptom.known_as.empty();
    });
  }
  return symptoms;
}

}  // namespace unspool
