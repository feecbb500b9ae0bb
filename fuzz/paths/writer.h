// What the parts of the generator share while they write one module.
//
// Execution is the truth only if the inputs stand for every path. So all parts keep to these rules:
// - Whatever steers the code is an Unknown, and only the arguments are tested twice. A callee could change
//   the array in between.
// - No slip changes a variable, or needs more than two rounds of an open loop to show.
// - An Unknown has one value in all rounds of a loop, though a real one could change. So no fault may need
//   it to: only a loop's own statements test its counter, and no exit from within a loop has a slip whose
//   harm depends on what earlier rounds did.
// - A store whose address or count depends on an Unknown stays in its buffer, slip or no slip.
#pragma once

#include <functional>

#include "decode/tables/unwind_info.h"
#include "fuzz/paths/layout.h"

namespace unspool::paths {

/// What lies around a statement.
struct Scope {
  unsigned depth = 0;
  unsigned loops = 0;
  /// The rounds of the innermost loop, if it is counted.
  unsigned rounds = 0;
  /// The depth of that loop's own statements.
  unsigned loop_depth = 0;
  /// How many of the late saves have been made.
  unsigned late_saves = 0;
  /// The flag and the pointer variable are in use.
  bool is_paired = false;
};

/// A test of the flags, and its opposite.
struct Condition {
  ZydisMnemonic jump_if = ZYDIS_MNEMONIC_JNZ;
  ZydisMnemonic jump_unless = ZYDIS_MNEMONIC_JZ;
  ZydisMnemonic move_if = ZYDIS_MNEMONIC_CMOVNZ;
};

/// A test of an argument, which can be made again with the same outcome.
struct ArgumentTest {
  size_t unknown = 0;
  unsigned idiom = 0;
  uint32_t constant = 0;
};

struct TableEntry {
  Range range;
  UnwindRecord record;
  std::optional<size_t> parent;
  /// From the first pop to the return or jump.
  std::vector<Range> epilogs;
};

struct GuardedCall {
  Range call;
  Label pad;
  size_t unknown = 0;
};

struct JumpTable {
  Label start;
  /// What the entries count from.
  Label base;
  uint8_t entry_size = 4;
  std::vector<Label> targets;
  bool is_in_code = false;
  /// The first level of a table with two, which follows the targets.
  std::vector<uint8_t> indexes;
  Label indexes_start;
};

enum class Callee : uint8_t {
  kPlain,
  kSpills,
  kSpillsIfAsked,
  kFramed,
  kForwards,
  kStores,
  kClobbers,
  kCount,
};

struct Writer {
  Writer(Bytes recipe, const Slips& planned) : choices(recipe), slips(planned) {}

  Choices choices;
  Slips slips;
  Layout layout = plan_layout(choices, slips);
  Assembler code;

  std::vector<Unknown> unknowns;
  std::vector<ArgumentTest> argument_tests;
  unsigned statements_left = 0;
  /// Blocks that go out of line, to the end of the code that has the same frame.
  std::vector<std::function<void()>> deferred;
  /// The function's last epilog, and its first pop.
  Label exit = code.new_label();
  Label exit_pops = code.new_label();

  /// The last one is open.
  std::vector<TableEntry> entries;
  /// The one that describes the frame as it is now.
  size_t frame_entry = 0;
  std::vector<GuardedCall> guarded_calls;
  std::vector<JumpTable> jump_tables;
  /// Those that have been called.
  std::array<std::optional<Label>, static_cast<size_t>(Callee::kCount)> callees;
};

// conditions.cpp
/// Whether the number of paths allows one more Unknown with this many values.
bool can_afford(const Writer& writer, size_t values);
/// Adds an Unknown that the next instruction is the first to depend on, and returns its index.
size_t add_unknown(Writer& writer, Unknown::Source source, uint32_t position, std::vector<uint32_t> values);
/// Makes room in the array for an Unknown, and returns where.
uint32_t next_array_position(const Writer& writer);
/// The register that holds the array's address, which may have to be loaded into R11.
Gpr array_register(Writer& writer);
/// Loads a new Unknown into EAX.
void load_number(Writer& writer, std::vector<uint32_t> values);
/// Loads one that is at most `mask`, one less than a power of two.
void load_masked(Writer& writer, uint32_t mask, std::vector<uint32_t> values);
ArgumentTest choose_argument_test(Writer& writer);
/// These set the flags, and may change RAX and R11.
Condition write_argument_test(Writer& writer, const ArgumentTest& test);
Condition write_test(Writer& writer, const Scope& scope);

// statements.cpp
/// One instruction or two that change what may be changed.
void write_work(Writer& writer, const Scope& scope);
/// Some statements, one level deeper than `scope`.
void write_block(Writer& writer, Scope scope);
void write_statement(Writer& writer, const Scope& scope);
void write_deferred(Writer& writer);

// loops.cpp
void write_counted_loop(Writer& writer, const Scope& scope);
void write_open_loop(Writer& writer, const Scope& scope);

// switches.cpp
void write_switch(Writer& writer, const Scope& scope);
void write_jump_tables(Writer& writer, bool in_code);

// stores.cpp
void write_store(Writer& writer, const Scope& scope);
void write_alloca(Writer& writer);

// calls.cpp
void write_call(Writer& writer, const Scope& scope);
void write_guarded_call(Writer& writer, const Scope& scope);
/// The jump that ends an epilog with a tail call, by way of RAX if `is_in_rax`.
void write_tail_jump(Writer& writer, bool is_in_rax);
void write_callees(Writer& writer, Module& module);
/// Returns the handler's address.
Rva write_handler(Writer& writer, Module& module);

// frames.cpp
void write_prolog(Writer& writer);
/// With `is_last`, it is the one that `Writer::exit` names.
void write_epilog(Writer& writer, const Scope& scope, bool is_last);
void write_late_save(Writer& writer, const Scope& scope);

// tables.cpp
/// Ends the open entry, and starts one that is chained to `parent`.
void start_fragment(Writer& writer, size_t parent);
/// Gives the open entry a code for the last instruction.
void describe_last(Writer& writer, Operation operation);
void end_prolog(Writer& writer);
/// Ends the function's last entry.
void end_entries(Writer& writer);
/// Writes the records and the rows of the first `own_entries`, which are f's, and of the callees.
void write_tables(Writer& writer, size_t own_entries, Module& module);

}  // namespace unspool::paths
