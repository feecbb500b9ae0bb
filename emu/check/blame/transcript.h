// How an unwinder under test has done at each instruction of a function.
#pragma once

#include "emu/check/report.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {

struct Reply {
  Rva rva = 0;
  /// The rule that Windows applies there.
  Region region = Region::kBody;
  /// What was compared and is right. Nothing, if the unwinder has declined.
  Aspects right = 0;
  /// The state was put as a return address. A miss that has this was right as the top frame, if so put.
  bool is_return_address = false;
};

struct Miss : Reply {
  Rule rule = Rule::kUnwinderMismatch;
  /// The first that is wrong.
  Aspect aspect = Aspect::kFrame;
  RegisterSet registers = 0;
  Impact impact = Impact::kSampling;
  /// The instructions that ran just before, oldest first.
  std::vector<Rva> lead;
  std::string unwound_rsp;
  std::string difference;
};

/// Each address is in one of the two, once, and both are in address order.
struct Transcript {
  std::vector<Reply> others;
  std::vector<Miss> misses;

  /// Makes that so. At one address, the miss with the gravest aspect and impact stays.
  void settle();
  /// Whether any answer has been held against the truth.
  bool has_verdicts() const;
};

/// Adds a miss to a finding about others of its kind. Gives an empty finding its rule and message.
void add_miss(const Miss& miss, Finding& finding);

}  // namespace unspool
