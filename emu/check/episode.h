#pragma once

#include "emu/check/diagnosis.h"

namespace unspool {

/// A stretch of one path, and of those that fork from it, that is wrong for one cause.
struct Episode {
  /// What it becomes if there is no doubt of it.
  Finding finding;
  /// Its first instruction, and the one before.
  Rva rva = 0;
  Rva culprit = kNoRva;
  bool has_wrong_rsp = false;
  /// The register that its cause was found for, and those that have episodes of their own.
  RegisterSet leader = 0;
  RegisterSet set_apart = 0;
  /// The episode that it follows without a break, as its number plus one.
  uint32_t follows = 0;

  // How its path got there.
  Guess guess = Guess::kNothing;
  bool is_exact = false;
  bool has_called = false;
  bool has_branched = false;
  bool may_be_ruled_out = false;
  /// It has fallen from a call, through padding, into code that other paths jump to.
  bool falls_from_call = false;
  /// It has just come into another entry of the table.
  bool enters_row = false;
  bool has_blurred_turn = false;
  bool has_extra_round = false;
  /// What is wrong may be so on only some of the ways that were merged.
  bool is_blurred = false;
  /// Some other path is right at its first instruction.
  bool has_right_rival = false;

  /// An epilog counts from an RSP that the code loaded from somewhere unknown.
  bool counts_from_other_stack = false;
  /// A register is wrong once it has been loaded from memory that is not the stack.
  bool has_loaded_from_elsewhere = false;
  /// The callee's home area is only what the convention allows, and the tables restore all that a System V
  /// callee may change.
  bool callee_is_unseen = false;
  bool saves_for_system_v = false;

  /// No branch lies on the way that could rule it out.
  bool is_beyond_branches() const {
    const bool has_way_out = finding.rule == Rule::kSaveOverwritten ? has_branched : may_be_ruled_out;
    return !has_way_out && is_exact && guess == Guess::kNothing;
  }

  /// These show in the bytes of the code, whatever the values and the callees are.
  bool is_structural() const {
    return finding.rule == Rule::kInstructionInEpilog || finding.rule == Rule::kJumpReadAsTailCall;
  }
};

}  // namespace unspool
