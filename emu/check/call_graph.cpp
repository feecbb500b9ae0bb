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
void add_forwarded_reach(const std::vector<FunctionOutcome>& outcomes, Departures& departures) {
  struct Forwarder {
    Rva caller;
    Rva callee;
    Forwarding forwarding;
  };
  std::vector<Forwarder> calls;
  for (const FunctionOutcome& outcome : outcomes) {
    for (const Call& call : outcome.calls) {
      if (call.forwarding != Forwarding()) {
        calls.push_back({outcome.report.rva, call.callee, call.forwarding});
      }
    }
  }
  // In this order, each callee is looked up once.
  std::ranges::sort(calls, {}, &Forwarder::callee);
  for (unsigned depth = 1; depth < Callees::kDeepestCallee; ++depth) {
    Rva last = kNoRva;
    Extents theirs{};
    for (const auto& [caller, callee, forwarding] : calls) {
      if (std::exchange(last, callee) != callee) {
        const auto found = departures.find(callee);
        theirs = found != departures.end() ? found->second.reach : Extents();
      }
      for (size_t argument = 0; argument < forwarding.size(); ++argument) {
        if (const Forwarded passed = forwarding[argument]; passed.source != 0 && theirs[argument] != 0) {
          uint16_t& ours = departures[caller].reach[passed.source - 1];
          ours = std::max(
              ours, static_cast<uint16_t>(std::min<int64_t>(passed.offset + theirs[argument], kFurthest)));
        }
      }
    }
  }
}

Departures find_departures(const std::vector<FunctionOutcome>& outcomes) {
  Departures departures(outcomes.size() / 2);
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
  add_forwarded_reach(outcomes, departures);
  return departures;
}

bool fits(const Extents& reach, const Call& call) {
  return std::ranges::equal(reach, call.room, std::less_equal());
}

/// A callee that is to be studied, with its arguments if its loops are to be run.
using Inquiry = std::pair<Rva, std::optional<Arguments>>;

/// Nothing if the callee's own check tells enough of how far it writes.
std::optional<Inquiry> inquiry_for(const Departure& departure, const Call& call) {
  const bool has_room = fits(departure.reach, call);
  if ((departure.may_fill_buffer && call.arguments != Arguments()) ||
      (departure.may_hide_stores && call.room != Call().room && has_room)) {
    return Inquiry{call.callee, call.arguments};
  }
  // Its summary is what the caller would be checked with again. But how far a buffer is filled depends on
  // numbers, which the caller's first trial may have forgotten.
  const bool has_one_summary = !departure.may_fill_buffer && !departure.may_hide_stores;
  return !has_room && has_one_summary ? std::optional(Inquiry{call.callee, std::nullopt}) : std::nullopt;
}

/// Whether it does so however far it writes through its arguments.
bool misleads(const Departure& departure, const Call& call) {
  const bool result_may_hit_save =
      departure.result_offset && call.reach_of_result != 0 &&
      *departure.result_offset + call.reach_of_result > std::ranges::min(call.room);
  const bool walks_along_frame = call.has_counted_pointer && departure.reach != Extents();
  return (departure.may_fill_buffer && call.has_counted_argument) || departure.changes_state ||
         walks_along_frame || (departure.slots_written & call.saves) != 0 || result_may_hit_save;
}

/// A call that misleads its caller, or that does if an inquiry shows the callee to write too far.
struct Suspect {
  size_t position;
  const Call* call;
  std::optional<Inquiry> inquiry;
};

/// By position.
std::vector<Suspect> find_suspects(const std::vector<FunctionOutcome>& outcomes, const Departures& departures,
                                   unsigned jobs) {
  std::vector<std::vector<Suspect>> found(jobs);
  for_each_in_parallel(departures.empty() ? 0 : outcomes.size(), jobs, [&](size_t position, unsigned job) {
    if (outcomes[position].report.convention != Convention::kWindows) {
      return;
    }
    for (const Call& call : outcomes[position].calls) {
      const auto callee = departures.find(call.callee);
      if (callee == departures.end()) {
        continue;
      }
      const std::optional<Inquiry> inquiry = inquiry_for(callee->second, call);
      if (misleads(callee->second, call) || (!inquiry && !fits(callee->second.reach, call))) {
        found[job].push_back({position, &call, std::nullopt});
      } else if (inquiry) {
        found[job].push_back({position, &call, inquiry});
      }
    }
  });
  std::vector<Suspect> suspects;
  for (const std::vector<Suspect>& some : found) {
    suspects.insert(suspects.end(), some.begin(), some.end());
  }
  std::ranges::stable_sort(suspects, {}, &Suspect::position);
  return suspects;
}

RegisterSet wrong_in(const FunctionReport& report) {
  RegisterSet wrong = 0;
  for (const Finding& finding : report.findings) {
    wrong |= is_fault(finding) ? finding.registers : 0;
  }
  return wrong;
}

}  // namespace

std::vector<MisledCaller> find_misled_callers(const std::vector<FunctionOutcome>& outcomes,
                                              std::span<Callees> jobs) {
  const auto job_count = static_cast<unsigned>(jobs.size());
  const std::vector<Suspect> suspects = find_suspects(outcomes, find_departures(outcomes), job_count);
  std::vector<Inquiry> inquiries;
  for (const Suspect& suspect : suspects) {
    if (suspect.inquiry) {
      inquiries.push_back(*suspect.inquiry);
    }
  }
  sort_unique(inquiries);
  std::vector<Extents> reaches(inquiries.size());
  for_each_in_parallel(inquiries.size(), job_count, [&](size_t item, unsigned job) {
    reaches[item] = reach_of(jobs[job].writes_of(inquiries[item].first, inquiries[item].second));
  });
  std::vector<MisledCaller> callers;
  for (const auto& [position, call, inquiry] : suspects) {
    if (inquiry && fits(reaches[std::ranges::lower_bound(inquiries, *inquiry) - inquiries.begin()], *call)) {
      continue;
    }
    if (callers.empty() || callers.back().position != position) {
      callers.push_back({position, {}});
    }
    callers.back().callees.push_back(call->callee);
  }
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
