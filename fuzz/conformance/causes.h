// Puts an unwinder's failures down to as few causes as the evidence allows.
#pragma once

#include <map>

#include "fuzz/conformance/circumstances.h"

namespace unspool {

/// One bug of the unwinder, as far as its answers tell.
struct UnwinderCause {
  Aspect aspect = Aspect::kFrame;
  /// It shows where any of these applies.
  Circumstances features;
  /// Unique among the causes, and fit for a file name.
  std::string name;
  /// Such as "a wrong caller's RIP or RSP at rep-ret".
  std::string description;
  /// Other aspects that are taken to be wrong for the same reason.
  Aspects side_effects = 0;

  bool explains(const Failing& failing) const;
};

/// The position of the first cause that explains a failing which they were found from, or else of the
/// first that is latent there.
size_t cause_of(std::span<const UnwinderCause> causes, const Failing& failing);

/// The comment at the head of a case that shows the cause. `difference` is a sentence.
std::string describe_failure(const UnwinderCause& cause, std::string_view difference);

/// The function's transcript, with the findings that came about without executing it.
Transcript whole_transcript(const FunctionReport& function);

class CauseFinder {
 public:
  void add(const Module& module, const Transcript& transcript);
  std::vector<UnwinderCause> find() const;

  /// The instructions that share an aspect and a set of features.
  struct Tally {
    Failing where;
    uint64_t passed = 0;
    uint64_t failed = 0;
  };

 private:
  Tally& tally_for(const Failing& where);
  std::string_view kind_of_breakdown() const;

  std::map<std::tuple<Aspect, uint64_t, uint64_t>, Tally> tallies_;
  bool has_crashed_ = false;
  bool has_hung_ = false;
};

/// Replaces each finding against the unwinder by one for each of its causes.
void split_by_cause(const Module& module, std::span<const UnwinderCause> causes, ModuleReport& report);

}  // namespace unspool
