#include "emu/check/call_graph.h"

#include <unordered_map>

#include "emu/check/comparison.h"
#include "emu/host/parallel.h"

namespace unspool {
namespace {

/// How far a chain of tail calls or of helpers is followed.
constexpr int kLongestChain = 8;

/// How a function departs from the convention.
struct Departure {
  bool changes_state = false;
  SlotSet slots_written = 0;
  Extents reach{};
  bool may_fill_buffer = false;
  bool may_hide_stores = false;
  std::optional<uint16_t> result_offset;

  bool operator==(const Departure&) const = default;
};

using Departures = std::unordered_map<Rva, Departure>;

/// A function writes through the pointers that it passes on, as far as its callees do.
void add_forwarded_reach(const FunctionIndex& index, const std::vector<FunctionOutcome>& outcomes,
                         Departures& departures) {
  std::vector<std::pair<Rva, const Call*>> calls;
  for (const FunctionOutcome& outcome : outcomes) {
    for (const Call& call : outcome.calls) {
      if (call.forwarding != Forwarding() && (call.is_tail_call || Callees::is_short(index, call.callee))) {
        calls.emplace_back(outcome.report.rva, &call);
      }
    }
  }
  for (unsigned depth = 1; depth < Callees::kDeepestCallee; ++depth) {
    for (const auto& [caller, call] : calls) {
      const auto callee = departures.find(call->callee);
      const Extents theirs = callee != departures.end() ? callee->second.reach : Extents();
      for (size_t argument = 0; argument < call->forwarding.size(); ++argument) {
        if (const Forwarded passed = call->forwarding[argument];
            passed.source != 0 && theirs[argument] != 0) {
          uint16_t& ours = departures[caller].reach[passed.source - 1];
          ours = std::max(
              ours, static_cast<uint16_t>(std::min<int64_t>(passed.offset + theirs[argument], kFurthest)));
        }
      }
    }
  }
}

Departures find_departures(const FunctionIndex& index, const std::vector<FunctionOutcome>& outcomes) {
  Departures departures;
  std::vector<std::pair<Rva, Rva>> tail_calls;
  for (const FunctionOutcome& outcome : outcomes) {
    const Behaviour& behaviour = outcome.behaviour;
    const Departure departure{behaviour.not_preserved != 0 || behaviour.is_unbalanced ||
                                  behaviour.pops_arguments || behaviour.has_other_pointers,
                              behaviour.slots_written & ~CallEffects::kHomeArea,
                              behaviour.reach,
                              behaviour.may_fill_buffer,
                              behaviour.may_hide_stores,
                              behaviour.result_offset};
    if (departure != Departure() && outcome.report.convention == Convention::kWindows &&
        !behaviour.switches_stack) {
      departures[outcome.report.rva] = departure;
    }
    for (const Call& call : outcome.calls) {
      if (call.is_tail_call) {
        tail_calls.emplace_back(outcome.report.rva, call.callee);
      }
    }
  }
  bool has_changed = true;
  for (int round = 0; round < kLongestChain && std::exchange(has_changed, false); ++round) {
    for (const auto& [caller, callee] : tail_calls) {
      if (const auto found = departures.find(callee); found != departures.end()) {
        const Departure theirs = found->second;
        Departure& ours = departures[caller];
        Departure both = ours;
        both.changes_state = ours.changes_state || theirs.changes_state;
        both.slots_written |= theirs.slots_written;
        has_changed = std::exchange(ours, both) != both || has_changed;
      }
    }
  }
  add_forwarded_reach(index, outcomes, departures);
  return departures;
}

bool misleads(const Departure& departure, const Call& call, Callees& callees) {
  if (departure.may_fill_buffer && call.has_counted_argument) {
    return true;
  }
  Extents reach = departure.reach;
  const auto fits = [&] { return std::ranges::equal(reach, call.room, std::less_equal()); };
  const bool may_reach_further = (departure.may_fill_buffer && call.arguments != Arguments()) ||
                                 (departure.may_hide_stores && call.room != Call().room && fits());
  // Its summary is what the caller would be checked with again. But how far a buffer is filled depends on
  // numbers, which the caller's first trial may have forgotten.
  if (may_reach_further || (!fits() && !departure.may_fill_buffer)) {
    reach = reach_of(callees.effects_with(call.callee, call.arguments).writes);
  }
  const bool result_may_hit_save =
      departure.result_offset && call.reach_of_result != 0 &&
      *departure.result_offset + call.reach_of_result > std::ranges::min(call.room);
  const bool walks_along_frame = call.has_counted_pointer && departure.reach != Extents();
  return departure.changes_state || walks_along_frame || (departure.slots_written & call.saves) != 0 ||
         result_may_hit_save || !fits();
}

RegisterSet wrong_in(const FunctionReport& report) {
  RegisterSet wrong = 0;
  for (const Finding& finding : report.findings) {
    wrong |= is_fault(finding) ? finding.registers : 0;
  }
  return wrong;
}

}  // namespace

std::vector<MisledCaller> find_misled_callers(const FunctionIndex& index,
                                              const std::vector<FunctionOutcome>& outcomes,
                                              std::span<Callees> jobs) {
  const Departures departures = find_departures(index, outcomes);
  std::vector<MisledCaller> callers(departures.empty() ? 0 : outcomes.size());
  for_each_in_parallel(callers.size(), static_cast<unsigned>(jobs.size()),
                       [&](size_t position, unsigned job) {
                         callers[position].position = position;
                         if (outcomes[position].report.convention != Convention::kWindows) {
                           return;
                         }
                         for (const Call& call : outcomes[position].calls) {
                           const auto found = departures.find(call.callee);
                           if (found != departures.end() && misleads(found->second, call, jobs[job])) {
                             callers[position].callees.push_back(call.callee);
                           }
                         }
                       });
  std::erase_if(callers, [](const MisledCaller& caller) { return caller.callees.empty(); });
  return callers;
}

bool has_unseen_callers(const FunctionIndex& index, Rva rva) {
  return index.is_public(rva) || !index.references_in({rva, rva + 1}).empty();
}

bool may_be_helper(const FunctionIndex& index, const FunctionOutcome& outcome) {
  const FunctionReport& report = outcome.report;
  const auto only_changes_registers = [](const Finding& finding) {
    return !is_fault(finding) || finding.rule == Rule::kUnsavedRegister ||
           finding.rule == Rule::kRegisterNotPreserved || finding.rule == Rule::kMissingTableEntry;
  };
  const RegisterSet wrong = wrong_in(report);
  // One that gives a register back keeps the usual convention, and its tables must say where that is
  // meanwhile.
  return wrong != 0 && (wrong & ~outcome.behaviour.not_preserved) == 0 &&
         std::ranges::all_of(report.findings, only_changes_registers) &&
         !has_unseen_callers(index, report.rva);
}

void accept_helper(FunctionReport& report) {
  std::erase_if(report.findings, is_fault);
  for (Observation& observation : report.observations) {
    observation.difference.clear();
  }
}

void accept_private_helpers(const FunctionIndex& index, std::vector<FunctionOutcome>& outcomes) {
  // For each helper, the registers that are restored on every chain of callers.
  std::unordered_map<Rva, RegisterSet> covered;
  for (const FunctionOutcome& outcome : outcomes) {
    if (may_be_helper(index, outcome)) {
      covered[outcome.report.rva] = 0;
    }
  }
  std::vector<std::pair<Rva, Call>> calls;
  for (const FunctionOutcome& outcome : covered.empty() ? std::span<FunctionOutcome>() : outcomes) {
    for (const Call& call : outcome.calls) {
      if (covered.contains(call.callee) && call.callee != outcome.report.rva) {
        calls.emplace_back(outcome.report.rva, call);
      }
    }
  }
  for (int round = 0; round < kLongestChain; ++round) {
    std::unordered_map<Rva, RegisterSet> next;
    for (const auto& [caller, call] : calls) {
      const auto outer = covered.find(caller);
      next.try_emplace(call.callee, UINT32_MAX).first->second &=
          call.restored | (outer != covered.end() ? outer->second : 0);
    }
    for (const auto& [helper, registers] : next) {
      covered[helper] = registers;
    }
  }
  for (FunctionOutcome& outcome : outcomes) {
    const auto found = covered.find(outcome.report.rva);
    if (found != covered.end() && (wrong_in(outcome.report) & ~found->second) == 0) {
      accept_helper(outcome.report);
    }
  }
}

}  // namespace unspool
