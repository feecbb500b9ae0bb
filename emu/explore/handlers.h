#pragma once

#include "decode/tables/handler_data.h"
#include "emu/explore/parts.h"

namespace unspool {

/// Where a function's language handlers may resume it.
class Handlers {
 public:
  /// Reads the handler data of a function or of one of its fragments.
  void add(const FunctionIndex& index, const Function& function, const Parts& parts);

  bool has_guards() const { return !guards_.empty(); }
  /// Adds the landing pads that an exception at this instruction may lead to.
  void pads_for(const Instruction& instruction, std::vector<Rva>& pads) const;
  /// Those that the data names, whether or not anything leads to them.
  std::vector<Rva> all_pads() const;
  /// Where a C++ function goes on after a catch block. Any call may lead there.
  const std::vector<Rva>& continuations() const { return continuations_; }
  /// Called as functions of their own.
  const std::vector<Rva>& funclets() const { return funclets_; }
  /// The data of the first record that was added.
  const HandlerData& own_data() const { return own_data_; }
  /// Whether the data is GCC's table of call sites.
  bool has_call_sites() const { return has_call_sites_; }
  bool has_unknown_format() const { return has_unknown_format_; }
  /// Whether the pads and continuations come from a custom handler's data, which only looks familiar.
  bool is_guessed() const { return is_guessed_; }

 private:
  struct Guard {
    Range range;
    Rva pad;
    /// Only calls raise exceptions that it takes.
    bool needs_call;
    /// None of its instructions is likely to raise one. Any may, by a trap, and nothing else leads to its
    /// pad.
    bool is_quiet;
    /// The highest end of this guard and of those before it.
    Rva reach = 0;
  };

  /// By their begins.
  std::vector<Guard> guards_;
  std::vector<Rva> continuations_;
  std::vector<Rva> funclets_;
  HandlerData own_data_;
  bool has_own_data_ = false;
  bool has_call_sites_ = false;
  bool has_quiet_guards_ = false;
  bool has_unknown_format_ = false;
  bool is_guessed_ = false;
};

}  // namespace unspool
