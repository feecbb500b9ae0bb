#include "fuzz/compilers/causes.h"

#include <fmt/format.h>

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
});

/// The starts of causes, and their names in docs/bugs-found.md.
constexpr auto kKnownBugs = std::to_array<NamePair>({
    {"crash.in-choose_baseaddr", "gcc-crash-choose-baseaddr"},
    {"refusal.offset-is-not-a-multiple-of", "clang-refuses-frame-offset"},
    {"handler-range-splits-instruction", "clang-scope-one-byte-late"},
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

/// GCC's `push rbp; mov rbp, rsp` with further pushes behind it, whose slots an alloca then hides.
bool is_push_after_frame_register(const Module& module, const FunctionReport& function,
                                  const Finding& finding) {
  const Bytes code = module.bytes_at(function.rva);
  const auto next = field<uint8_t>(code, field<uint8_t>(code, 4) == 0x41 ? 5 : 4);
  return finding.rule == Rule::kWrongSaveSlot && as_text(code).starts_with("\x55\x48\x89\xe5") &&
         (next & 0xf8U) == 0x50;
}

/// If a later clang has one of these again, that is news.
bool is_mended_since_clang_14(std::string_view id) {
  return id == "clang-preserve-most-xmm" || id == "clang-setjmp-epilog" || id == "clang-call-terminate";
}

/// Empty for a new fault. Knowing the compiler and the source, a campaign can tell more than shapes do.
std::string_view known_fault(const KnownFaults& faults, const Module& module, const FunctionReport& function,
                             const Finding& finding, const Compiler& compiler) {
  if (finding.rule == Rule::kMissingTableEntry && has_private_abi(module, function) && !compiler.is_clang) {
    return "gcc-sysv-abi";
  }
  if (const KnownFault* fault = faults.find(function, finding)) {
    return is_mended_since_clang_14(fault->id) && !contains(compiler.version, "version 14.") ? "" : fault->id;
  }
  if (!compiler.is_clang) {
    return is_push_after_frame_register(module, function, finding) ? "gcc-push-after-frame-register" : "";
  }
  if (finding.rule == Rule::kInstructionInEpilog && finding.message.starts_with("`vzeroupper`")) {
    return "clang-vzeroupper";
  }
  const bool is_funclet = mark_of(function, finding).ends_with('$');
  if (finding.rule == Rule::kSaveOverwritten && is_funclet && contains(finding.message, "slot of xmm")) {
    return "clang-funclet-overwrites-xmm";
  }
  return finding.rule == Rule::kStackMovesInBody && is_funclet && finding.message.starts_with("`sub rsp")
             ? "clang-funclet-moves-rsp"
             : "";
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

std::string known_bug(std::string_view cause, bool is_clang) {
  const auto* bug = std::ranges::find_if(kKnownBugs, [&](const NamePair& row) {
    return cause.starts_with(row.first) && row.second.starts_with("clang") == is_clang;
  });
  return bug != kKnownBugs.end() ? std::string(bug->second) : "";
}

bool has_private_abi(const Module& module, const FunctionReport& function) {
  const auto after = std::ranges::upper_bound(module.symbols, function.rva, {}, &Symbol::rva);
  const bool is_part = function.name.empty() && after != module.symbols.begin();
  return contains(is_part ? module.name_at(std::prev(after)->rva) : function.name, kPrivateAbiMark);
}

std::vector<Symptom> symptoms_in(const Module& module, const ModuleReport& report, const Build& build) {
  const bool probes_stack = std::ranges::count(build.command, kNoProbesFlag) == 0;
  const KnownFaults faults(module);
  std::vector<Symptom> symptoms;
  for (size_t index = 0; index < report.functions.size(); ++index) {
    const FunctionReport& function = report.functions[index];
    for (size_t number = 0; number < function.findings.size(); ++number) {
      const Finding& finding = function.findings[number];
      // An odd record of a function that is wrong anyway is no second bug.
      const bool is_aside = function.verdict == Verdict::kWrong && finding.level() == Level::kWarning &&
                            finding.impact == Impact::kNothingSeen;
      if (is_aside || (finding.rule == Rule::kMissingStackProbe && !probes_stack)) {
        continue;
      }
      const std::string_view known = known_fault(faults, module, function, finding, *build.compiler);
      const std::string mark = mark_of(function, finding);
      symptoms.push_back({Symptom::kFinding, cause_of(finding, mark, known), std::string(known),
                          finding.message, mark, index, number});
    }
  }
  return symptoms;
}

}  // namespace unspool
