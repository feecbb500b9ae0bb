#pragma once

#include <unordered_map>

#include "emu/check/report.h"
#include "emu/explore/path.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {

/// Puts the states of one trial to the unwinder under test, in batches, and assigns the blame.
/// A wrong answer is the unwinder's fault only where the tables are right. A crash or a hang always is.
class Examiner {
 public:
  Examiner(ForeignUnwinder& unwinder, const Context& truth, RegisterSet owed, const Trails& trails)
      : unwinder_(unwinder), truth_(truth), compared_(owed & unwinder.registers()), trails_(trails) {}

  void ask(const Path& path, uint64_t rip, bool tables_are_right, Impact impact);
  /// Adds its findings, and shows the unwinder's wrong answers in the observations.
  void finish(std::vector<Finding>& findings, std::vector<Observation>& observations);

 private:
  struct Place {
    Rva rva;
    History history;
    bool tables_are_right;
    Impact impact;
  };
  struct Miss {
    Rva rva;
    std::string unwound_rsp;
    std::string difference;
  };

  void flush();
  void judge(const Place& place, const Question& question, const Answer& answer);

  ForeignUnwinder& unwinder_;
  const Context& truth_;
  RegisterSet compared_;
  const Trails& trails_;
  std::vector<Question> questions_;
  std::vector<Answer> answers_;
  std::vector<Place> places_;
  std::vector<Finding> findings_;
  std::vector<Miss> misses_;
  std::unordered_map<Rva, unsigned> times_asked_;
  /// Each further crash or hang would cost a process or a time limit, and say the same.
  bool has_broken_down_ = false;
};

/// Code whose tables cannot be parsed is not executed, but the unwinder must still survive them.
void probe_with_bad_tables(ForeignUnwinder& unwinder, uint64_t image_base, Rva entry,
                           std::vector<Finding>& findings);

}  // namespace unspool
