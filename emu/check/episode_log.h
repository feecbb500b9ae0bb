#pragma once

#include <map>

#include "emu/check/doubts.h"

namespace unspool {

/// What it breaks if unwinding is wrong here.
Impact impact_at(const Path& path, const Instruction& instruction);

/// Gathers the differences that one exploration shows into episodes, each with its cause.
class EpisodeLog {
 public:
  EpisodeLog(const FunctionIndex& index, const Function& function, Explorer& explorer)
      : index_(index), function_(function), explorer_(explorer) {}

  /// Starts an episode for the path, or goes on with the one that it is in.
  void note_difference(Path& path, const Instruction& instruction, const Symptom& symptom,
                       bool callee_is_seen);
  /// The same where nothing has changed since the path's last instruction.
  void extend(const Path& path, const Instruction& instruction);
  /// Whether the path's episode has room for the details of more instructions.
  bool wants_notes(const Path& path) const {
    return episodes_[path.episode - 1].finding.rvas.size() < kMostNotes;
  }
  /// A finding that shows on this path, so far without its places.
  Finding finding_for(Diagnosis diagnosis, const Path& path) const;

  /// For when the exploration has ended.
  std::vector<Episode> finish() &&;

 private:
  using Key = std::tuple<Rva, Rva, RegisterSet, uint32_t, Guess, bool, bool, bool>;

  void note_separate_faults(const Instruction& instruction, const Symptom& symptom, bool callee_is_seen);
  uint32_t episode_for(const Symptom& symptom, bool callee_is_seen);
  Episode begin_episode(const Symptom& symptom) const;

  const FunctionIndex& index_;
  const Function& function_;
  Explorer& explorer_;
  std::vector<Episode> episodes_;
  std::map<Key, uint32_t> numbers_;
};

}  // namespace unspool
