// Each aspect of the answers is explained apart. The trait whose instructions fail most reliably is taken
// for a cause, and so on for what remains. Then causes are joined wherever no right answer sets them apart.
#include "fuzz/conformance/causes.h"

#include <fmt/format.h>

#include "decode/tables/description.h"
#include "emu/check/comparison.h"

namespace unspool {
namespace {

using Tally = CauseFinder::Tally;

Features any_of(std::initializer_list<Feature> features) {
  Features set;
  for (const Feature feature : features) {
    set.set(static_cast<size_t>(feature));
  }
  return set;
}

/// A feature, or a family of them that one piece of an unwinder is likely to handle.
struct Trait {
  std::string_view name;
  Features features;
};

/// From the general to the particular, except that a family follows its members.
const std::vector<Trait>& all_traits() {
  using enum Feature;
  static const std::vector<Trait> traits = [] {
    std::vector<Trait> list = {{"", Features().set()}};
    for (size_t feature = 0; feature < kFeatureCount; ++feature) {
      list.push_back({feature_name(feature), Features().set(feature)});
    }
    list.insert(list.end(),
                {{"any-save", any_of({kSave, kFarSave, kXmmSave, kFarXmmSave})},
                 {"any-tail-call", any_of({kDirectTailCall, kSelfTailCall, kSlotTailCall, kRexTailCall})},
                 {"any-jump-in-function", any_of({kLocalJump, kJumpToFragment})},
                 {"any-large-allocation", any_of({kLargeAllocation, kHugeAllocation})},
                 {"any-far-save", any_of({kFarSave, kFarXmmSave})},
                 {"any-gpr-save", any_of({kSave, kFarSave})},
                 {"any-xmm-save", any_of({kXmmSave, kFarXmmSave})},
                 {"any-direct-tail-call", any_of({kDirectTailCall, kSelfTailCall})},
                 {"any-indirect-tail-call", any_of({kSlotTailCall, kRexTailCall})}});
    return list;
  }();
  return traits;
}

bool overlap(const Features& left, const Features& right) {
  return (left & right).any();
}

/// Registers that come back in one way. A fault in one group says nothing of the codes for another.
struct RegisterGroup {
  RegisterSet registers;
  Features features;
  bool is_restored;
};

std::array<RegisterGroup, 3> register_groups(const Module& module, Rva rva, const Features& features) {
  using enum Feature;
  const Features saves = any_of({kSave, kFarSave, kHomeSave});
  const Features vectors = any_of({kXmmSave, kFarXmmSave});
  const Features pushes = any_of({kPush});
  RegisterSet saved = 0;
  if (overlap(features, saves)) {
    for (const Link& link : whole_chain(module, *module.find_entry(rva)).value_or(std::vector<Link>())) {
      saved |= describe_record(link.info).saved;
    }
  }
  const RegisterSet xmms = kRipBit - xmm_bit(kFirstNonvolatileXmm);
  const Features bases = any_of({kFrameRegister, kFrameOffset});
  return {{{~(saved | xmms), features & ~(saves | vectors | bases), true},
           {saved, features & ~(pushes | vectors), saved != 0},
           {xmms, features & ~(pushes | saves), overlap(features, vectors)}}};
}

/// Version 2 counts the release of the stack as body. Whoever takes it for an epilog gets the right caller,
/// and other outputs.
Features with_listed_release(Aspect aspect, Features features) {
  using enum Feature;
  const Features release = any_of({kEpilog, kBody});
  if (aspect > Aspect::kRegisters && (features & release) == release) {
    features &= ~any_of({kEpilogAdd, kEpilogLea});
    features |= any_of({kVersion2Epilog});
  }
  return features;
}

bool is_about_registers(Aspect aspect) {
  return aspect == Aspect::kRegisters || aspect == Aspect::kPointers;
}

/// The handler and the establisher frame depend on the place and the record's header, and not on the codes.
Features features_for(Aspect aspect, const Module& module, Rva rva, Features features) {
  using enum Feature;
  if (aspect != Aspect::kHandler && aspect != Aspect::kHandlerData && aspect != Aspect::kEstablisherFrame) {
    return features;
  }
  features &= ~any_of({kPush, kSmallAllocation, kLargeAllocation, kHugeAllocation, kSave, kFarSave, kXmmSave,
                       kFarXmmSave, kHomeSave});
  const RuntimeFunction* row = aspect == Aspect::kEstablisherFrame ? module.find_entry(rva) : nullptr;
  if (const UnwindResult<Link> link = row != nullptr ? first_link(module, *row) : Link()) {
    const Description record = describe_record(link->info);
    features |= record.frame_register ? any_of({kFrameRegister}) : Features();
    features |= record.frame_offset != 0 ? any_of({kFrameOffset}) : Features();
  }
  return features;
}

bool has_handler_at(const Module& module, Rva rva) {
  const RuntimeFunction* row = module.find_entry(rva);
  const UnwindResult<Link> primary = row != nullptr ? primary_link(module, *row) : Link();
  return primary && primary->info.has_handler();
}

/// The causes of one aspect.
class Explainer {
 public:
  explicit Explainer(std::vector<Tally> tallies) : tallies_(std::move(tallies)) {}

  /// Each with the share of its instructions that fail.
  std::vector<std::pair<const Trait*, double>> run() && {
    while (const Trait* best = most_reliable()) {
      chosen_.push_back(best);
    }
    std::for_each(all_traits().rbegin(), all_traits().rend(),
                  [this](const Trait& wider) { join_under(wider); });
    for (size_t index = 0; index < chosen_.size();) {
      index += drop_if_incidental(index) ? 0U : 1U;
    }
    std::vector<std::pair<const Trait*, double>> causes;
    for (size_t index = 0; index < chosen_.size(); ++index) {
      if (const Count own = count(chosen_[index]->features, united(index)); own.failed != 0) {
        causes.emplace_back(chosen_[index], own.rate());
      }
    }
    return causes;
  }

 private:
  struct Count {
    double passed = 0;
    double failed = 0;

    double rate() const { return failed / std::max(failed + passed, 1.0); }
  };

  /// The instructions that have any of one set of features and none of another.
  Count count(const Features& with, const Features& without) const {
    Count sum;
    for (const Tally& tally : tallies_) {
      if (overlap(tally.where.features, with) && !overlap(tally.where.features, without)) {
        sum.passed += static_cast<double>(tally.passed);
        sum.failed += static_cast<double>(tally.failed);
      }
    }
    return sum;
  }

  /// The features of the first few that are chosen.
  Features united(size_t number) const {
    Features features;
    for (const Trait* trait : std::span(chosen_).first(number)) {
      features |= trait->features;
    }
    return features;
  }

  /// A trait with few instructions counts for less, so that a rare one does not take the blame for a common
  /// one that it happens to come with. Null once every failure is explained.
  const Trait* most_reliable() const {
    const Features explained = united(chosen_.size());
    const double doubt = std::max(20.0, count(Features().set(), explained).failed / 20);
    const Trait* best = nullptr;
    double best_score = 0;
    for (const Trait& trait : all_traits()) {
      const Count own = count(trait.features, explained);
      if (const double score = own.failed / (own.failed + own.passed + doubt); score > best_score) {
        best = &trait;
        best_score = score;
      }
    }
    return best;
  }

  /// Several causes within a wider trait are one, if the unwinder is not seen to get the rest of it right.
  void join_under(const Trait& wider) {
    const auto is_within = [&](const Trait* trait) {
      return count(trait->features, wider.features).failed == 0;
    };
    Features members;
    for (const Trait* trait : chosen_) {
      members |= is_within(trait) ? trait->features : Features();
    }
    if (std::ranges::count_if(chosen_, is_within) > 1 &&
        20 * count(wider.features, united(chosen_.size())).passed <= count(members, {}).failed) {
      std::erase_if(chosen_, is_within);
      chosen_.push_back(&wider);
    }
  }

  /// A cause whose failures the others explain too must fail far more often than one of those does.
  bool drop_if_incidental(size_t index) {
    const Trait* trait = chosen_[index];
    chosen_.erase(chosen_.begin() + static_cast<ptrdiff_t>(index));
    const Count own = count(trait->features, {});
    const bool is_incidental =
        count(trait->features, united(chosen_.size())).failed == 0 &&
        (own.failed < 20 || std::ranges::any_of(
                                chosen_,
                                [&](const Trait* other) {
                                  return count(trait->features, other->features).failed < own.failed / 2 &&
                                         4 * count(other->features, trait->features).rate() > own.rate();
                                }));
    if (!is_incidental) {
      chosen_.insert(chosen_.begin() + static_cast<ptrdiff_t>(index), trait);
    }
    return is_incidental;
  }

  std::vector<Tally> tallies_;
  std::vector<const Trait*> chosen_;
};

UnwinderCause make_cause(Aspect aspect, const Trait& trait, std::span<const UnwinderCause> earlier) {
  constexpr auto kWords = std::to_array<std::pair<std::string_view, std::string_view>>(
      {{"crash", "a crash or a hang"},
       {"frame", "a wrong caller, or none"},
       {"registers", "wrong registers in the right caller"},
       {"handler", "a wrong handler"},
       {"handler-data", "wrong handler data"},
       {"establisher-frame", "a wrong establisher frame"},
       {"pointers", "wrong context pointers"}});
  const auto& [word, phrase] = kWords[static_cast<size_t>(aspect)];
  if (trait.name.empty()) {
    return {aspect, trait.features, fmt::format("wrong-{}", word),
            fmt::format("{}, whatever the code is", phrase)};
  }
  const bool needs_word =
      aspect > Aspect::kRegisters || std::ranges::count(earlier, trait.name, &UnwinderCause::name) != 0;
  return {aspect, trait.features,
          needs_word ? fmt::format("{}-{}", trait.name, word) : std::string(trait.name),
          fmt::format("{}, with the feature {}", phrase, trait.name)};
}

/// An unwinder that takes a place for something else is wrong there in every aspect, now and then.
void add_cause(Aspect aspect, const Trait& trait, double failure_rate, std::vector<UnwinderCause>& causes) {
  const auto same_place = std::ranges::find_if(causes, [&](const UnwinderCause& cause) {
    return cause.aspect == Aspect::kFrame && cause.features == trait.features;
  });
  if (same_place != causes.end()) {
    same_place->side_effects |= aspect_bit(aspect);
    return;
  }
  causes.push_back(make_cause(aspect, trait, causes));
  if (aspect == Aspect::kFrame && failure_rate > 0.1) {
    causes.back().side_effects = aspect_bit(Aspect::kRegisters) | kAllOutputs;
  }
}

}  // namespace

Failing failing_of(const Module& module, const Miss& miss) {
  const Features features = with_listed_release(miss.aspect, features_at(module, miss.rva, miss.region));
  if (is_about_registers(miss.aspect)) {
    for (const RegisterGroup& group : register_groups(module, miss.rva, features)) {
      if ((group.registers & miss.registers) != 0) {
        return {miss.aspect, group.features};
      }
    }
  }
  return {miss.aspect, features_for(miss.aspect, module, miss.rva, features)};
}

bool UnwinderCause::explains(const Failing& failing) const {
  const bool follows = (side_effects & aspect_bit(failing.aspect)) != 0;
  return (failing.aspect == aspect || follows) && overlap(features, failing.features);
}

size_t cause_of(std::span<const UnwinderCause> causes, const Failing& failing) {
  return std::ranges::find_if(causes, [&](const UnwinderCause& cause) { return cause.explains(failing); }) -
         causes.begin();
}

Transcript whole_transcript(const FunctionReport& function) {
  Transcript transcript = function.transcript != nullptr ? *function.transcript : Transcript();
  for (const Finding& finding : function.findings) {
    if (blames_unwinder(finding.rule) && function.transcript == nullptr) {
      const Aspect aspect = finding.rule == Rule::kUnwinderWildRead ? Aspect::kFrame : Aspect::kSurvival;
      transcript.misses.push_back({{finding.location()},
                                   finding.rule,
                                   aspect,
                                   0,
                                   finding.impact,
                                   finding.lead,
                                   "none",
                                   finding.notes.empty() ? "" : finding.notes.front().text});
    }
  }
  return transcript;
}

Tally& CauseFinder::tally_for(Aspect aspect, const Features& features) {
  return tallies_.try_emplace({aspect, features.to_string()}, Tally{{aspect, features}}).first->second;
}

void CauseFinder::add_passes(const Module& module, const Reply& reply, const Miss* miss) {
  const Features all = features_at(module, reply.rva, reply.region);
  for_each_bit(reply.right | (miss != nullptr ? aspect_bit(miss->aspect) : 0U), [&](unsigned bit) {
    const auto aspect = static_cast<Aspect>(bit);
    const Features features = with_listed_release(aspect, all);
    const bool is_wrong = miss != nullptr && miss->aspect == aspect;
    if (is_about_registers(aspect)) {
      for (const RegisterGroup& group : register_groups(module, reply.rva, features)) {
        const bool passes = group.is_restored && (!is_wrong || (group.registers & miss->registers) == 0);
        tally_for(aspect, group.features).passed += passes ? 1 : 0;
      }
    } else if (!is_wrong && (aspect != Aspect::kHandler || has_handler_at(module, reply.rva))) {
      ++tally_for(aspect, features_for(aspect, module, reply.rva, features)).passed;
    }
  });
}

void CauseFinder::add(const Module& module, const Transcript& transcript) {
  for (const Reply& reply : transcript.others) {
    add_passes(module, reply, nullptr);
  }
  for (const Miss& miss : transcript.misses) {
    add_passes(module, miss, &miss);
    const Failing failing = failing_of(module, miss);
    ++tally_for(failing.aspect, failing.features).failed;
  }
}

std::vector<UnwinderCause> CauseFinder::find() const {
  std::vector<UnwinderCause> causes;
  for (auto next = tallies_.begin(); next != tallies_.end();) {
    const Aspect aspect = next->first.first;
    std::vector<Tally> unexplained;
    for (; next != tallies_.end() && next->first.first == aspect; ++next) {
      if (cause_of(causes, next->second.where) == causes.size()) {
        unexplained.push_back(next->second);
      }
    }
    for (const auto& [trait, rate] : Explainer(std::move(unexplained)).run()) {
      add_cause(aspect, *trait, rate, causes);
    }
  }
  // A side effect may have taken all the failures of another cause.
  std::vector<bool> is_needed(causes.size());
  for (const auto& [key, tally] : tallies_) {
    if (tally.failed != 0) {
      is_needed.at(cause_of(causes, tally.where)) = true;
    }
  }
  for (size_t index = causes.size(); index-- > 0;) {
    if (!is_needed[index]) {
      causes.erase(causes.begin() + static_cast<ptrdiff_t>(index));
    }
  }
  return causes;
}

void split_by_cause(const Module& module, std::span<const UnwinderCause> causes, ModuleReport& report) {
  for (FunctionReport& function : report.functions) {
    std::map<std::pair<Rule, size_t>, Finding> parts;
    for (const Miss& miss : whole_transcript(function).misses) {
      add_miss(miss, parts[{miss.rule, cause_of(causes, failing_of(module, miss))}]);
    }
    std::vector<Finding> findings;
    for (Finding& whole : function.findings) {
      const size_t before = findings.size();
      for (auto& [key, part] : parts) {
        if (key.first != whole.rule) {
          continue;
        }
        part.cause = causes[key.second].name;
        part.message += ": " + causes[key.second].description;
        // A baseline knows the function and the rule, and no more.
        part.fingerprint = whole.fingerprint;
        part.waiver = whole.waiver;
        if (part.location() == whole.location()) {
          part.path = whole.path;
          part.source = whole.source;
        }
        findings.push_back(part);
      }
      if (findings.size() == before) {
        findings.push_back(std::move(whole));
      }
    }
    function.findings = std::move(findings);
  }
}

}  // namespace unspool
