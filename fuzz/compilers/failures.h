// What it means that a compiler has failed on a program.
#pragma once

#include "fuzz/compilers/compilers.h"

namespace unspool {

struct Failure {
  enum Kind : uint8_t {
    kCrash,
    /// Its front end takes the program, and its back end or its assembler does not.
    kRefusal,
    /// No bug: the program is invalid for this compiler, or the machine had no time or memory for it.
    kOther,
  };

  Kind kind = kOther;
  /// What it says, less what differs from one program to the next.
  std::string message;
  /// The text in its output that shows the same failure.
  std::string mark;
};

/// `front_end_accepts` is only asked if it matters.
Failure classify_failure(const CompilerRun& run, const std::function<bool()>& front_end_accepts);

}  // namespace unspool
