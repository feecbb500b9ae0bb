#pragma once

#include "decode/build/instructions.h"
#include "decode/build/prolog.h"
#include "decode/build/recorder.h"

namespace unspool {

/// Emits code and its unwind info together, as MASM does, and links them into a Module.
/// The first mistake is kept and `finish` returns it, so the calls in between need no checks.
class Builder {
 public:
  struct Label {
    uint32_t id = 0;
  };
  /// One table entry.
  struct Fragment {
    uint32_t id = 0;
  };
  struct Handler {
    Label routine;
    uint8_t flags = kFlagAnyHandler;
    std::vector<uint8_t> data;
  };

  // Procedures. Each lasts until `endp`.
  /// PROC: a leaf, with a name and no table entry.
  void proc(std::string name);
  /// PROC FRAME [:handler]. Versions 2 and 3 list the epilogs that `epilog_begin` and `epilog_end` mark.
  Fragment proc_frame(std::string name, std::optional<Handler> handler = std::nullopt, uint8_t version = 1);
  /// Ends the open entry, if any, and starts one that is chained to `parent`. It has a prolog of its own.
  Fragment chain(Fragment parent);
  /// Ends the open entry, if any, and starts one that only points to the row of `target`.
  void indirect(Fragment target);
  void endp();

  // Pseudo-operations, which describe the instruction before them.
  void pushreg(Gpr reg);
  void setframe(Gpr reg, uint64_t offset);
  void allocstack(uint64_t size);
  void savereg(Gpr reg, uint64_t offset);
  void savexmm128(unsigned xmm, uint64_t offset);
  void pushframe(bool error_code = false);
  void endprolog();
  /// Before the first pop, and before the return or jump. Version 1 ignores both. In version 3 an epilog may
  /// begin earlier, and each instruction that undoes a step is followed by that step's pseudo-operation. Only
  /// `pushframe` comes ahead of its IRETQ.
  void epilog_begin();
  void epilog_end();
  // Only in version 3.
  /// `first` is pushed first. An epilog repeats that order.
  void push2reg(Gpr first, Gpr second);
  /// The open entry's epilogs get their positions from its start, and not from its end.
  void count_epilogs_from_start();

  // The macros of ksamd64.inc, which emit an instruction and its pseudo-operation.
  /// From 2 GiB on, the size goes through RAX.
  void alloc_stack(uint64_t size);
  void save_reg(Gpr reg, uint64_t offset);
  void push_reg(Gpr reg);
  void rex_push_reg(Gpr reg);
  void save_xmm128(unsigned xmm, uint64_t offset);
  void set_frame(Gpr reg, uint64_t offset);
  void push_eflags();

  // Code.
  void emit(ZydisMnemonic mnemonic, std::initializer_list<x64::Operand> operands = {});
  /// To version 3, which says where instructions start, each call is one instruction.
  void bytes(std::initializer_list<uint8_t> bytes);
  void instruction(Bytes bytes);
  Label new_label();
  void bind(Label label);
  /// A function of another module, to call or to jump to. There may be 255.
  Label import(std::string_view name);
  /// A call, a jump or a conditional jump, with a 32-bit distance or an 8-bit one.
  void branch(ZydisMnemonic mnemonic, Label target, bool is_short = false);
  /// `lea reg, [rip + target]`.
  void load_address(Gpr reg, Label target);
  /// Makes the last four bytes the distance from their end to `target`.
  void refer_to(Label target);
  /// Emits the eight-byte address of `target`.
  void address_of(Label target);
  /// How many bytes the open entry has.
  uint64_t offset() const;

  /// The code is at RVA 0x1000, and the table and records follow it.
  Result<Module> finish() &&;

 private:
  struct Entry {
    Range range;
    Prolog prolog;
    uint8_t version = 1;
    std::optional<Handler> handler;
    std::optional<Fragment> parent;
    bool is_indirect = false;
    std::vector<Range> epilogs;
    /// Takes the place of `prolog` and `epilogs` in version 3.
    v3::Recorder recorder;
  };
  struct Fixup {
    size_t end;
    uint8_t size;
    Label target;
  };

  Rva here() const;
  void note(const Result<void>& result);
  Fragment open(Entry entry);
  void close();
  template <class Action>
  void describe(std::string_view name, Action action);
  bool is_version_3() const { return in_entry_ && entries_.back().version == 3; }
  void record(v3::Step::Kind kind, unsigned reg, uint64_t operand);
  Result<Rva> address(Label label) const;
  Result<void> apply(const Fixup& fixup);
  Result<UnwindRecord> record_of(const Entry& entry, const std::vector<RuntimeFunction>& table) const;
  Result<std::vector<uint8_t>> build_tables(Rva start);

  Module module_;
  std::vector<uint8_t> code_;
  std::vector<Entry> entries_;
  std::vector<Rva> labels_;
  std::vector<Fixup> fixups_;
  Rva last_instruction_ = 0;
  bool in_entry_ = false;
  bool in_proc_ = false;
  std::optional<Error> error_;
};

}  // namespace unspool
