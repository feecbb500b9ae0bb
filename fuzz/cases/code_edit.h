// Removes instructions from a draft, and mends whatever refers to the code that moves.
#pragma once

#include <set>

#include "emu/machine/decoder.h"
#include "fuzz/cases/draft.h"

namespace unspool {

/// The code sections, decoded from start to end.
std::vector<Instruction> list_instructions(const Module& module, Decoder& decoder);

/// Where each address goes when some instructions are removed. Every section keeps its start.
class Removal {
 public:
  /// `removed` is in address order.
  Removal(const Module& module, std::vector<Range> removed);

  /// For a removed instruction, where the next one goes.
  Rva moved(Rva rva) const;
  std::set<Rva> moved(const std::set<Rva>& addresses, bool keeps_removed) const;
  bool removes(Rva rva) const;
  bool is_empty() const { return removed_.empty(); }

 private:
  const Module& module_;
  std::vector<Range> removed_;
  /// How many bytes go before each range, and then in all.
  std::vector<uint32_t> bytes_before_;
};

/// Codes go with the instruction that they describe, and entries with the last of their code.
/// Jump tables and handler data are mended by guesswork, so the caller must check that the result still
/// serves.
Draft remove_instructions(const Draft& draft, const std::vector<Instruction>& instructions,
                          const Removal& removal);

}  // namespace unspool
