// What to change in a function's source, so that one ordinary record describes it.
#pragma once

#include <map>

#include "emu/repair/advice/entrances.h"
#include "emu/repair/plan.h"

namespace unspool::repair {

/// One line of assembly, in no particular syntax.
struct Line {
  enum Kind : uint8_t {
    /// Says `step`.
    kDirective,
    kEndOfProlog,
    /// `sub rsp, amount` and `add rsp, amount`.
    kAllocate,
    kRelease,
    /// Between the one register of `value` and `[base + amount]`.
    kStore,
    kLoad,
    /// The instruction that was at `from`.
    kMoved,
  };

  Kind kind = kDirective;
  Step step;
  RegisterSet value = 0;
  Gpr base = kRsp;
  int64_t amount = 0;
  /// The slot is at a multiple of 16.
  bool is_aligned = false;
  Rva from = 0;
  /// The source has this directive in this place already.
  bool exists = false;
};

/// What becomes of one instruction.
struct Edit {
  /// They go behind its labels.
  std::vector<Line> before;
  bool removes = false;
  std::vector<Line> after;
};

struct Revision {
  Rva entry = 0;
  /// Where the function's last instruction is, and whether its entry has to end there instead of where it
  /// does.
  Rva last = 0;
  bool moves_end = false;
  std::optional<FrameBase> base;
  /// By instruction. They hold all of the new record, also what stays as it is.
  std::map<Rva, Edit> edits;
  /// What the source's directives say now, and for each of its steps whether it stays.
  std::optional<Record> old;
  std::vector<bool> keeps;
  /// What the changes to its saves are for.
  std::vector<std::string> purposes;
  /// What these edits leave wrong, each as something to change.
  std::vector<std::string> obstacles;
  /// Why instructions stay as they are, where changing them would have helped. Else empty.
  std::string restraint;

  /// In the order of the source.
  std::vector<const Line*> lines() const;
  bool changes_code() const;
  bool changes_anything() const;
};

/// Nothing if the function's tables are not one record, and never were meant to be. `origin` is an address
/// above all of the module.
std::optional<Revision> revise(const FunctionIndex& index, Decoder& decoder, const Territory& territory,
                               Rva origin, Entrances& entrances);

}  // namespace unspool::repair
