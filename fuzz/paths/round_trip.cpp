#include "fuzz/paths/round_trip.h"

#include <fmt/format.h>

#include "emu/repair/repair.h"

namespace unspool::paths {
namespace {

/// These leave the code sound, so that some tables describe it.
bool leaves_code_sound(Slip slip) {
  return slip == Slip::kInstructionInEpilog || slip == Slip::kTailJumpWithoutRex ||
         (slip >= Slip::kMissingCode && slip != Slip::kWrongCase && slip != Slip::kWrongLandingPad);
}

/// Only a handler's data tells where the landing pads are.
bool has_landing_pads(const Subject& subject) {
  return std::ranges::count(subject.unknowns, Unknown::kException, &Unknown::source) > 0;
}

bool has_same_code(const Subject& subject, const Module& repaired) {
  return std::ranges::equal(head(subject.module.bytes_at(subject.code.begin), subject.code.size()),
                            head(repaired.bytes_at(subject.code.begin), subject.code.size()));
}

/// The worst of the functions that start in `code`.
Verdict verdict_on(Range code, const ModuleReport& report) {
  Verdict verdict = Verdict::kCorrect;
  for (const FunctionReport& function : report.functions) {
    if (code.contains(function.rva) && function.verdict != Verdict::kCorrect && verdict != Verdict::kWrong) {
      verdict = function.verdict;
    }
  }
  return verdict;
}

}  // namespace

Result<bool> check_round_trip(const Judgement& judgement, Checker& checker, SteppingCpu& cpu) {
  const CheckOptions options{.convention = Convention::kWindows};
  Subject subject = judgement.subject;
  if (!judgement.truth.fault && !has_landing_pads(subject)) {
    std::erase_if(subject.module.table,
                  [&](const RuntimeFunction& row) { return subject.code.contains(row.begin); });
  }
  const Result<Repair> repair = repair_module(subject.module, checker, options);
  if (!repair) {
    return fail("repair fails: " + repair.error().message);
  }
  // A slip that does no harm may lie in dead code, which without tables can pass for a function of its own.
  const bool has_dead_slip = subject.slip != Slip::kNone && !judgement.truth.fault;
  const Verdict verdict = verdict_on(
      has_dead_slip ? Range{subject.code.begin, subject.code.begin + 1} : subject.code, repair->report);
  const bool has_lost_pads = has_landing_pads(subject) && subject.slip >= Slip::kNoEntry;
  const bool is_sound = !judgement.truth.fault || (leaves_code_sound(subject.slip) && !has_lost_pads);
  if (is_sound && verdict == Verdict::kWrong) {
    return fail(fmt::format("slip {}: repair leaves sound code wrong: {}", slip_name(subject.slip),
                            describe(repair->report)));
  }
  if (!repair->has_changed) {
    return false;
  }
  if (!has_same_code(subject, repair->module)) {
    return fail("repair changes the code");
  }
  if (const Result<Repair> again = repair_module(repair->module, checker, options);
      !again || again->has_changed) {
    return fail(fmt::format("slip {}: a second repair changes the tables again", slip_name(subject.slip)));
  }
  // Execution here destroys what lies below RSP at once, while checking lets code read its own value back.
  if (verdict != Verdict::kCorrect || has_lost_pads || subject.slip == Slip::kSaveBelowRsp) {
    return false;
  }
  subject.module = repair->module;
  const Result<Truth> truth = find_truth(subject, cpu);
  // Broken code may crash, however well it unwinds until then.
  if (truth ? truth->fault.has_value() : is_sound) {
    return fail(fmt::format(
        "slip {}: after repair, {}", slip_name(subject.slip),
        truth ? fmt::format("at {:#x} {}", truth->fault->rva, truth->fault->what) : truth.error().message));
  }
  return true;
}

}  // namespace unspool::paths
