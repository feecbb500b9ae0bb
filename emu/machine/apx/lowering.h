#pragma once

#include <string>

#include "emu/machine/apx/pieces.h"
#include "emu/machine/apx/recipe.h"

namespace unspool::apx {

/// An APX instruction, as the older one that it extends, with low registers in the place of R16 to R31.
class Lowered {
 public:
  /// Nothing unless `code` starts with a valid APX instruction.
  static std::optional<Lowered> from(Bytes code);

  uint8_t length() const { return length_; }
  /// Without the displacement and the immediate.
  uint8_t opcode_length() const;
  int64_t immediate() const { return decoded_.instruction.raw.imm[0].value.s; }
  int32_t displacement() const { return displacement_of(decoded_); }
  bool runs_on() const;

  /// Its own form, in which registers have their real numbers. `recipe` is left without steps if that form
  /// is all that it takes to execute it.
  Form build(Recipe& recipe) const;
  std::string text(Rva rva) const;

 private:
  explicit Lowered(Parsed parsed) : pieces_(std::move(parsed.pieces)), extras_(parsed.extras) {}

  bool lend_registers();
  bool is_valid() const;
  uint8_t real_number(uint8_t host) const;
  Form with_real_numbers(const Form& lowered) const;
  void add_steps(const Form& older, Recipe& recipe) const;
  void add_steps_through_scratch(const Form& older, Recipe& recipe) const;
  void describe_extras(Form& form) const;
  std::string mnemonic(std::string_view older) const;

  Pieces pieces_;
  Extras extras_;
  DecodedInstruction decoded_;
  std::vector<Recipe::Loan> loans_;
  uint8_t scratch_ = 0;
  uint8_t length_ = 0;
};

}  // namespace unspool::apx
