// Each aspect of the answers is explained apart. The trait whose instructions fail most reliably is taken
// for a cause, and so on for what remains. Then causes are joined wherever no right answer sets them apart.
#include "fuzz/conformance/causes.h"

#include <fmt/format.h>

#include <cmath>

namespace unspool {
namespace {

using Tally = CauseFinder::Tally;

/// A feature, or a family of them that one piece of an unwinder is likely to handle.
struct Trait {
  std::string_view name;
  Circumstances features;
};

/// From the general to the particular, except that a family follows its members.
const std::vector<Trait>& all_traits() {
  using enum Feature;
  static const std::vector<Trait> traits = [] {
    std::vector<Trait> list = {{"", Circumstances().set()}};
    for (size_t feature = 0; feature < Circumstances().size(); ++feature) {
      list.push_back({circumstance_name(feature), Circumstances().set(feature)});
    }
    list.insert(list.end(),
                {{"any-save", set_of(kSave, kFarSave, kXmmSave, kFarXmmSave)},
                 {"any-tail-call", set_of(kDirectTailCall, kSelfTailCall, kSlotTailCall, kRexTailCall)},
                 {"any-jump-in-function", set_of(kLocalJump, kJumpToFragment)},
                 {"any-large-allocation", set_of(kLargeAllocation, kHugeAllocation)},
                 {"any-far-save", set_of(kFarSave, kFarXmmSave)},
                 {"any-gpr-save", set_of(kSave, kFarSave)},
                 {"any-xmm-save", set_of(kXmmSave, kFarXmmSave)},
                 {"any-direct-tail-call", set_of(kDirectTailCall, kSelfTailCall)},
                 {"any-indirect-tail-call", set_of(kSlotTailCall, kRexTailCall)}});
    return list;
  }();
  return traits;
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
    for (size_t index = chosen_.size(); index-- > 0;) {
      drop_if_echo(index);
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
  Count count(const Circumstances& with, const Circumstances& without) const {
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
  Circumstances united(size_t number) const {
    Circumstances features;
    for (const Trait* trait : std::span(chosen_).first(number)) {
      features |= trait->features;
    }
    return features;
  }

  /// A trait with few instructions counts for less, so that a rare one does not take the blame for a common
  /// one that it happens to come with. Null once every failure is explained.
  const Trait* most_reliable() const {
    const Circumstances explained = united(chosen_.size());
    const double doubt = std::max(20.0, count(Circumstances().set(), explained).failed / 20);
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
    Circumstances members;
    for (const Trait* trait : chosen_) {
      members |= is_within(trait) ? trait->features : Circumstances();
    }
    const Count own = count(members, {});
    const double rest = count(wider.features, united(chosen_.size())).passed;
    // Where the members often pass too, a few passes among the rest may be chance.
    const bool may_be_chance = std::pow(1 - own.rate(), rest) > 0.05;
    if (std::ranges::count_if(chosen_, is_within) > 1 && (20 * rest <= own.failed || may_be_chance)) {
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

  /// An unwinder that reads the records in an epilog makes the same mistake there. A cause is such an echo if
  /// another is latent wherever it alone fails, and it either passes without that one or spoils the same
  /// registers.
  void drop_if_echo(size_t index) {
    const Trait* trait = chosen_[index];
    chosen_.erase(chosen_.begin() + static_cast<ptrdiff_t>(index));
    const Circumstances others = united(chosen_.size());
    const auto is_echo_of = [&](const Trait* source) {
      Count apart;
      for (const auto& [where, passed, failed] : tallies_) {
        if (overlap(where.features, trait->features) && !overlap(where.features, others) &&
            !overlap(where.latent, source->features)) {
          apart.passed += static_cast<double>(passed);
          apart.failed += static_cast<double>(failed);
        }
      }
      return apart.failed == 0 && (apart.passed != 0 || is_about_registers(tallies_.front().where.aspect));
    };
    if (count(trait->features, others).failed == 0 || std::ranges::none_of(chosen_, is_echo_of)) {
      chosen_.insert(chosen_.begin() + static_cast<ptrdiff_t>(index), trait);
    }
  }

  std::vector<Tally> tallies_;
  std::vector<const Trait*> chosen_;
};

UnwinderCause make_cause(Aspect aspect, const Trait& trait, std::string_view breakdown,
                         std::span<const UnwinderCause> earlier) {
  std::string in_words = fmt::format("a {}", breakdown);
  std::ranges::replace(in_words, '-', ' ');
  const auto words = std::to_array<std::pair<std::string_view, std::string_view>>(
      {{breakdown, in_words},
       {"frame", "a wrong caller, or none"},
       {"registers", "wrong registers in the right caller"},
       {"handler", "a wrong handler"},
       {"handler-data", "wrong handler data"},
       {"establisher-frame", "a wrong establisher frame"},
       {"pointers", "wrong context pointers"}});
  const auto& [word, phrase] = words[static_cast<size_t>(aspect)];
  if (trait.name.empty()) {
    return {aspect, trait.features, fmt::format("{}{}", aspect == Aspect::kSurvival ? "" : "wrong-", word),
            fmt::format("{}, whatever the code is", phrase)};
  }
  const bool needs_word =
      aspect > Aspect::kRegisters || std::ranges::count(earlier, trait.name, &UnwinderCause::name) != 0;
  return {aspect, trait.features,
          needs_word ? fmt::format("{}-{}", trait.name, word) : std::string(trait.name),
          fmt::format("{}, with the feature {}", phrase, trait.name)};
}

/// An unwinder that takes a place for something else is wrong there in every aspect, now and then.
void add_cause(Aspect aspect, const Trait& trait, double failure_rate, std::string_view breakdown,
               std::vector<UnwinderCause>& causes) {
  const auto same_place = std::ranges::find_if(causes, [&](const UnwinderCause& cause) {
    return cause.aspect == Aspect::kFrame && cause.features == trait.features;
  });
  if (same_place != causes.end()) {
    same_place->side_effects |= aspect_bit(aspect);
    return;
  }
  causes.push_back(make_cause(aspect, trait, breakdown, causes));
  if (aspect == Aspect::kFrame && failure_rate > 0.1) {
    causes.back().side_effects = aspect_bit(Aspect::kRegisters) | kAllOutputs;
  }
}

}  // namespace

bool UnwinderCause::explains(const Failing& failing) const {
  const bool follows = (side_effects & aspect_bit(failing.aspect)) != 0;
  return (failing.aspect == aspect || follows) && overlap(features, failing.features);
}

size_t cause_of(std::span<const UnwinderCause> causes, const Failing& failing) {
  auto found =
      std::ranges::find_if(causes, [&](const UnwinderCause& cause) { return cause.explains(failing); });
  if (found == causes.end()) {
    found = std::ranges::find_if(
        causes, [&](const UnwinderCause& cause) { return cause.explains({failing.aspect, failing.latent}); });
  }
  return found - causes.begin();
}

std::string describe_failure(const UnwinderCause& cause, std::string_view difference) {
  return fmt::format("The unwinder under test gives {} [{}].\n{}", cause.description, cause.name, difference);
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

Tally& CauseFinder::tally_for(const Failing& where) {
  const std::tuple key(where.aspect, where.features.to_ullong(), where.latent.to_ullong());
  return tallies_.try_emplace(key, Tally{where}).first->second;
}

std::string_view CauseFinder::kind_of_breakdown() const {
  if (has_crashed_ == has_hung_) {
    return "crash-or-hang";
  }
  return has_hung_ ? "hang" : "crash";
}

void CauseFinder::add(const Module& module, const Transcript& transcript) {
  const auto add_passes = [&](const Reply& reply, const Miss* miss) {
    for (const Failing& pass : passes_of(module, reply, miss)) {
      ++tally_for(pass).passed;
    }
  };
  for (const Reply& reply : transcript.others) {
    add_passes(reply, nullptr);
  }
  for (const Miss& miss : transcript.misses) {
    add_passes(miss, &miss);
    ++tally_for(failing_of(module, miss)).failed;
    has_crashed_ = has_crashed_ || miss.rule == Rule::kUnwinderFault;
    has_hung_ = has_hung_ || miss.rule == Rule::kUnwinderHang;
  }
}

std::vector<UnwinderCause> CauseFinder::find() const {
  std::vector<UnwinderCause> causes;
  for (auto next = tallies_.begin(); next != tallies_.end();) {
    const Aspect aspect = next->second.where.aspect;
    std::vector<Tally> unexplained;
    for (; next != tallies_.end() && next->second.where.aspect == aspect; ++next) {
      if (std::ranges::none_of(
              causes, [&](const UnwinderCause& cause) { return cause.explains(next->second.where); })) {
        unexplained.push_back(next->second);
      }
    }
    for (const auto& [trait, rate] : Explainer(std::move(unexplained)).run()) {
      add_cause(aspect, *trait, rate, kind_of_breakdown(), causes);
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
