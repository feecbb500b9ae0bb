// The faults of toolchains and libraries that docs/bugs-found.md explains.
#pragma once

#include "emu/policy/fault_shapes.h"

namespace unspool {

struct KnownFault {
  /// Stable: reports carry it, and scripts may match it.
  std::string_view id;
  /// Whose fault it is, as a phrase.
  std::string_view origin;
  std::string_view way_round;
  /// The anchor of its section in docs/bugs-found.md.
  std::string_view section;
  bool (*has_shape)(const shapes::Evidence& evidence);
};

std::span<const KnownFault> all_known_faults();

/// Tells which findings of one module are known faults. It goes by the shape of the code and the tables, so
/// it needs no names. In doubt it says none, since a user's own fault must not pass for a toolchain's.
class KnownFaults {
 public:
  /// The module must outlive this.
  explicit KnownFaults(const Module& module) : marks_(module) {}

  /// Null if it is none. If the finding has its source line, that tells assembly from a compiler's output.
  const KnownFault* find(const FunctionReport& function, const Finding& finding) const;

 private:
  shapes::Marks marks_;
};

}  // namespace unspool
