// What there is to go by in telling whose fault a finding is.
#pragma once

#include <functional>

#include "decode/tables/description.h"
#include "emu/check/report.h"

namespace unspool::shapes {

enum class Toolchain : uint8_t { kGcc, kClang, kGo, kV8 };

/// The texts that toolchains leave in their output, and that stripping does not remove.
class Marks {
 public:
  explicit Marks(const Module& module) : module_(module) {}

  const Module& module() const { return module_; }
  /// Clang marks only objects. The file is searched once for each.
  bool has(Toolchain toolchain) const;

 private:
  const Module& module_;
  mutable std::array<std::optional<bool>, 4> found_;
};

/// In a pattern for an instruction's text, `*` stands for any text, and `|` parts alternatives.
using Patterns = std::initializer_list<std::string_view>;
bool fits(std::string_view text, std::string_view pattern);

/// Instructions that follow each other in memory.
struct Stretch {
  Range range;
  std::vector<std::string> texts;

  bool starts_with(Patterns patterns) const;
  bool equals(Patterns patterns) const { return texts.size() == patterns.size() && starts_with(patterns); }
  /// Whether those instructions come in a row, anywhere.
  bool holds(Patterns patterns) const;
  bool has_only(std::string_view pattern) const;
};

struct Evidence {
  const Marks& marks;
  const FunctionReport& function;
  const Finding& finding;

  const Module& module() const { return marks.module(); }
  bool is(Rule rule) const { return finding.rule == rule; }
  bool concerns_only_xmms() const;

  /// Nothing shows that it is hand-written, or that another compiler made it.
  bool may_be_from(Toolchain compiler) const;
  /// Something shows that this compiler made this very code.
  bool is_surely_from(Toolchain compiler) const;

  std::string text_at(Rva rva) const;
  Stretch code_at(Rva rva, size_t count) const;
  Stretch code_in(Range range) const;
  /// Whether some instruction there fits. It reads no further than that.
  bool has_in(Range range, std::string_view pattern) const;
  Stretch prolog() const;
  bool follows(Rva rva, std::initializer_list<uint8_t> bytes) const;
  std::optional<Link> record_at(Rva rva) const;

  /// One finding holds all that a function does wrong under one rule. So it is only a known fault if each
  /// stretch of its wrong instructions is.
  bool is_each_stretch(const std::function<bool(const Stretch&)>& test) const;
};

}  // namespace unspool::shapes
