#pragma once

#include <unordered_map>

#include "emu/check/blame/judgement.h"
#include "emu/check/blame/transcript.h"
#include "emu/explore/path.h"

namespace unspool {

/// Puts the states of one trial to the unwinder under test, in batches, and assigns the blame.
/// A wrong answer is the unwinder's fault only where the tables are right, and a refusal only where they are
/// well formed too. A crash or a hang always is.
class Examiner {
 public:
  Examiner(ForeignUnwinder& unwinder, const Module& module, const ApxContext& truth, RegisterSet owed,
           const Trails& trails);

  void ask(const Path& path, Region region, bool tables_are_right, Impact impact);
  /// Adds its findings, and shows the unwinder's wrong answers in the observations.
  std::shared_ptr<const Transcript> finish(std::vector<Finding>& findings,
                                           std::vector<Observation>& observations);

 private:
  struct Place {
    Rva rva;
    Region region;
    History history;
    Impact impact;
  };

  bool has_handler(Rva rva) const;
  void flush();
  void judge(const Place& place, const Question& question, const Answer& answer);

  ForeignUnwinder& unwinder_;
  Abilities abilities_;
  const Module& module_;
  /// Without the outputs, which change from one state to the next.
  RightAnswer right_;
  RegisterSet owed_;
  const Trails& trails_;
  std::vector<Question> questions_;
  std::vector<Answer> answers_;
  std::vector<Place> places_;
  std::vector<Finding> findings_;
  Transcript transcript_;
  std::unordered_map<Rva, unsigned> times_asked_;
  /// Each further crash or hang would cost a process or a time limit, and say the same.
  bool has_broken_down_ = false;
};

/// Code whose tables cannot be parsed is not executed, but the unwinder must still survive them.
void probe_with_bad_tables(ForeignUnwinder& unwinder, const Module& module, Rva entry,
                           std::vector<Finding>& findings);

}  // namespace unspool
