// What makes a finding the one that it is, while the code around it shrinks.
#pragma once

#include "fuzz/cases/code_edit.h"
#include "fuzz/cases/minimize.h"

namespace unspool {

class Essence {
 public:
  /// That of the finding which the options pick. Nothing if there is none.
  static std::optional<Essence> choose(const Module& module, const ModuleReport& report,
                                       const MinimizeOptions& options);

  Rule rule() const { return rule_; }
  const std::optional<UnwinderCause>& cause() const { return cause_; }
  /// Nothing if the removal takes an instruction that the finding is about.
  std::optional<Essence> after(const Removal& removal) const;
  /// What is wrong, as a sentence, if the report has this same finding.
  std::optional<std::string> find_in(const Module& module, const ModuleReport& report) const;

 private:
  bool is_same(const Finding& finding) const;
  bool is_same(const Module& module, const Miss& miss) const;

  Rule rule_ = Rule::kFrameMismatch;
  Impact impact_ = Impact::kNothingSeen;
  /// Where it shows; nothing for a finding about a record.
  std::optional<Rva> place_;

  // For a finding against the tables.
  /// The instruction ahead of the place, if it has changed the frame.
  std::optional<Rva> culprit_;
  /// The message, without its numbers.
  std::string wording_;

  // For one against an unwinder.
  Aspect aspect_ = Aspect::kFrame;
  /// The first that is wrong, where the aspect is about registers.
  RegisterSet register_ = 0;
  Region region_ = Region::kBody;
  /// With a feature that the place did not have, it might fail for another bug.
  Circumstances allowed_;
  Circumstances needed_;
  std::optional<UnwinderCause> cause_;
};

}  // namespace unspool
