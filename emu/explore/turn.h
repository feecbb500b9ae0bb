#pragma once

#include <string_view>

#include "decode/bytes.h"

namespace unspool {

/// A choice that a path made.
struct Turn {
  enum Kind : uint8_t {
    kJump,
    kBranchTaken,
    kBranchNotTaken,
    /// No path takes such a turn.
    kForced,
    kSwitchArm,
    kException,
    /// Nothing shows that control really goes there.
    kGuess,
  };

  Rva from = 0;
  Rva to = 0;
  Kind kind = kJump;
};

std::string_view describe(Turn::Kind kind);

}  // namespace unspool
