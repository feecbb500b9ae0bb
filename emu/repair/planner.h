#pragma once

#include <map>

#include "decode/result.h"
#include "decode/tables/handler_data.h"
#include "emu/repair/fitting.h"
#include "emu/repair/fragments.h"

namespace unspool::repair {

/// Finds the plainest tables that are right wherever any can be, for one territory.
class Planner {
 public:
  /// `origin` is an address above all of the module.
  Planner(const Module& module, Decoder& decoder, const Territory& territory, Rva origin);

  /// Whether the module's own tables already give all that can be given.
  bool is_described() const;
  /// The error says what stands in the way, as something to change.
  Result<Plan> plan();
  /// The ordinary record that is right at the most instructions.
  Record best_single_record();

  std::span<const Probe> probes() const { return probes_; }
  /// For each probe, the registers that one record alone would get wrong and need not.
  std::vector<RegisterSet> misfits_of(const Record& record);

 private:
  void choose_probes();
  void limit_to_exits();
  bool needs_handler(const Stop& stop) const;
  const std::vector<WholeFrame>& ways_for(const TrueFrame& frame);
  Result<void> require_movable_handler() const;
  std::vector<Record> candidates() const;
  Plan bare_plan(Record primary) const;
  Record with_epilogs(const Record& record);
  size_t end_of_fit(const Plan& plan, const std::optional<Fragment>& fragment, size_t first, size_t end);
  std::optional<Plan> cover(Record primary, size_t most_pieces);
  std::pair<Fragment, size_t> longest_fragment(const Plan& plan, size_t first, size_t end);

  const Module& module_;
  Decoder& decoder_;
  const Territory& territory_;
  Fitting fitting_;
  bool is_version_3_;
  std::optional<UnwindInfo> handler_;
  HandlerData handler_data_;
  std::vector<Probe> probes_;
  std::map<const TrueFrame*, std::vector<WholeFrame>> ways_;
};

}  // namespace unspool::repair
