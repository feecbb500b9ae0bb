// Tells a difference that may be an artefact of exploring from a fault of the code or its tables.
#pragma once

#include "emu/check/diagnosis.h"

namespace unspool {

struct Excuse {
  /// Completes "unwinding differs, but only ...".
  std::string_view reason;
  /// The path has lost a saved value that a real run may keep, so the rest of it proves nothing either.
  bool spoils_path = false;
};

std::optional<Excuse> find_excuse(const FunctionIndex& index, CodeMap& code, const Symptom& symptom);

}  // namespace unspool
