// Disassembly for reports.
#pragma once

#include "emu/check/report.h"

namespace unspool {

struct ListingLine {
  Rva rva = 0;
  std::string text;
  /// What is wrong there; empty if nothing is.
  std::string note;
  /// It does not follow the line before it in memory.
  bool is_after_gap = false;
  /// Null where no comparison was made.
  const Observation* observation = nullptr;
};

/// The disassembly of the first instruction, with the prefixes that a processor ignores and unwinders go by:
/// `rep ret` and `rex.w jmp`.
std::string listed_text(Bytes code, Rva rva);

/// The few instructions that show a finding, in the order in which they ran. Empty for a lint.
std::vector<ListingLine> excerpt(const Module& module, const Finding& finding);

/// Every instruction that was compared or not reached, by address. The report must hold observations.
std::vector<ListingLine> full_listing(const Module& module, const FunctionReport& function);

}  // namespace unspool
