#pragma once

#include "emu/check/report.h"
#include "emu/machine/decoder.h"

namespace unspool {

/// A sample of a function's instructions, by which it is known again after an edit: the lowest few of their
/// hashes. Baselines store them, so the same code must always give the same.
class Sketch {
 public:
  Sketch() = default;
  Sketch(const Module& module, const FunctionReport& function, Decoder& decoder);
  static std::optional<Sketch> parse(std::string_view digits);
  std::string text() const;

  /// The share of their instructions that both have, from 0 to 1.
  double likeness(const Sketch& other) const;
  /// Whether one could be an edit of the other.
  bool resembles(const Sketch& other) const;
  bool operator==(const Sketch&) const = default;

 private:
  struct Overlap {
    unsigned both = 0;
    unsigned own = 0;
    unsigned others = 0;
  };

  Overlap overlap(const Sketch& other) const;

  /// Ascending.
  std::vector<uint16_t> hashes_;
};

}  // namespace unspool
