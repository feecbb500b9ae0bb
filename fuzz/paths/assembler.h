// Code and constants with labels. Unlike the Builder it knows nothing of unwind tables, which have to be
// free to disagree with the code, and it can hold the differences of labels that jump tables are made of.
#pragma once

#include "decode/build/instructions.h"
#include "fuzz/paths/subject.h"

namespace unspool::paths {

using x64::imm;
using x64::mem;
using x64::Operand;
using x64::reg;
using x64::reg32;
using x64::xmm;

/// `size` bytes at [base + index * scale + displacement].
Operand scaled(Gpr base, Gpr index, uint8_t scale, int64_t displacement, uint16_t size);

struct Label {
  uint32_t id = 0;
};

/// The first mistake is kept and `link` returns it.
class Assembler {
 public:
  Rva here() const;
  Label new_label();
  Label label_at(Rva rva);
  void bind(Label label) { labels_[label.id] = here(); }
  Rva address(Label label) const { return labels_[label.id]; }
  /// Where each instruction so far starts.
  const std::vector<Rva>& starts() const { return starts_; }

  void emit(ZydisMnemonic mnemonic, std::initializer_list<Operand> operands = {});
  /// One instruction, as its bytes.
  void emit_encoded(std::initializer_list<uint8_t> bytes);
  /// A call, a jump or a conditional jump.
  void branch(ZydisMnemonic mnemonic, Label target);
  void load_address(Gpr target, Label label);
  /// Makes the last four bytes the distance from `base` to `target`.
  void patch_last(Label target, Label base);
  /// Likewise from their own end, for a RIP-relative operand.
  void refer_to(Label target) { patch_last(target, label_at(here())); }

  /// What follows goes to the read-only section.
  void start_constants() { in_constants_ = true; }
  void data(Bytes bytes);
  void word(uint32_t value) { append(section(), value); }
  /// Emits the distance from `base` to `target`. With a size of eight it is the whole address instead.
  void distance(Label target, Label base, uint8_t size);
  void align(unsigned alignment);

  /// Adds the sections and the relocations to a module.
  Result<void> link(Module& module) &&;

 private:
  struct Fixup {
    Rva at;
    uint8_t size;
    Label target;
    Label base;
  };

  std::vector<uint8_t>& section() { return in_constants_ ? constants_ : text_; }
  Result<void> apply(const Fixup& fixup, Module& module);

  std::vector<uint8_t> text_;
  std::vector<uint8_t> constants_;
  std::vector<Rva> labels_;
  std::vector<Rva> starts_;
  std::vector<Fixup> fixups_;
  bool in_constants_ = false;
  Result<void> status_;
};

}  // namespace unspool::paths
