// What checking finds.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "decode/unwind/unwinder.h"
#include "emu/check/rules.h"
#include "emu/explore/register_set.h"
#include "emu/explore/turn.h"

namespace unspool {

struct Transcript;

enum class Verdict : uint8_t {
  /// It is right on every path, under the assumptions that the manual lists.
  kCorrect,
  kWrong,
  kInconclusive,
};

/// What a function must give back to its caller.
enum class Convention : uint8_t {
  kWindows,
  /// Only RIP, RSP and RBP, as in Go and in V8's builtins.
  kFramePointer,
};

/// The worst that a finding breaks.
enum class Impact : uint8_t {
  kNothingSeen,
  /// Stack walks that start at any instruction: profilers, debuggers and thread suspension.
  kSampling,
  /// Those, and exceptions that the instruction itself raises.
  kFaults,
  /// Any exception that passes through, because a call returns there.
  kExceptions,
  /// The code may crash or lose data with no exception in flight.
  kExecution,
};

/// Why a finding does not fail the run.
enum class Waiver : uint8_t { kNone, kSuppression, kBaseline, kKnownFault };

/// How many notes, and how many turns of its path, a finding keeps.
inline constexpr size_t kMostNotes = 8;
inline constexpr size_t kMostTurns = 64;

/// What is wrong at one instruction.
struct Note {
  Rva rva = 0;
  std::string text;
};

/// A line of the source that some code came from.
struct SourceLine {
  std::string file;
  uint32_t line = 0;
  /// Empty if the file is not at hand.
  std::string text;
};

/// All that one function does wrong for one cause.
struct Finding {
  Rule rule = Rule::kFrameMismatch;
  Impact impact = Impact::kNothingSeen;
  std::string message;
  /// Empty where the rule's own advice is as good.
  std::string advice;
  /// The instructions at which it shows, in ascending order.
  std::vector<Rva> rvas;
  /// Those that are wrong at any of them.
  RegisterSet registers = 0;

  // The first time that it showed:
  /// The instructions that ran just before, oldest first.
  std::vector<Rva> lead;
  /// The first few wrong instructions, in the order in which they ran.
  std::vector<Note> notes;
  /// The last turns on the way from the entry.
  std::vector<Turn> path;

  /// Identifies it across builds. Set by `Policy`, as the waiver is.
  std::string fingerprint;
  Waiver waiver = Waiver::kNone;
  /// That of `location()`. Set by the program, where debug information gives one.
  std::optional<SourceLine> source;
  /// For a finding against an unwinder, a name that all with the same cause share. Set by the program.
  std::string cause;

  Level level() const { return info(rule).level; }
  std::string_view fix() const { return advice.empty() ? info(rule).fix : advice; }
  /// Where the message applies.
  Rva location() const { return notes.empty() ? rvas.front() : notes.front().rva; }
};

struct SavedValue {
  /// A register, or "rip".
  std::string_view name;
  std::string position;

  bool operator==(const SavedValue&) const = default;
};

/// Ground truth beside the unwinder's answer at one instruction, as offsets from RSP.
struct Observation {
  Rva rva = 0;
  Region region = Region::kLeaf;
  /// Where the caller's RSP really is, and where the tables put it.
  std::string true_rsp;
  std::string unwound_rsp;
  /// Where the caller's values really are, and where the tables read them.
  std::vector<SavedValue> true_slots;
  std::vector<SavedValue> unwound_slots;
  /// The handler that the unwinder returns, and the establisher frame that goes with it.
  std::optional<Rva> handler;
  std::string establisher_frame;
  /// Empty if they agree.
  std::string difference;
};

/// How the doubt starts that only says that some code was not reached.
inline constexpr std::string_view kNoPathDoubt = "no path leads to";

struct FunctionReport {
  Rva rva = 0;
  /// Empty if it has none.
  std::string name;
  /// Empty unless `add_demangled_names` has found the name to be mangled.
  std::string demangled;
  bool has_table = false;
  Verdict verdict = Verdict::kCorrect;
  Convention convention = Convention::kWindows;
  /// Its table entries, with those of its chained and cold parts.
  std::vector<Range> parts;
  /// The distinct addresses at which the comparison was made.
  uint32_t instructions = 0;
  std::vector<Finding> findings;
  /// What stands in the way of calling it correct.
  std::vector<std::string> doubts;
  std::vector<Range> unreached;
  Waiver doubt_waiver = Waiver::kNone;
  /// By address; only if `CheckOptions::observe` is set.
  std::vector<Observation> observations;
  /// The jump tables that it uses; likewise.
  std::vector<Range> tables;
  /// Code in its parts that cannot run.
  std::vector<Range> dead;
  /// It has a handler whose data has an unknown shape. That does not change the verdict.
  bool has_unchecked_handler_data = false;
  /// For unspool's own use: the answers of the unwinder under test, if there is one.
  std::shared_ptr<const Transcript> transcript;

  const Finding* find(Rule rule) const;
};

/// What became of each byte of the executable sections.
struct ByteAccount {
  uint64_t checked = 0;
  uint64_t dead = 0;
  uint64_t data = 0;
  uint64_t padding = 0;
  uint64_t unknown = 0;

  uint64_t total() const { return checked + dead + data + padding + unknown; }
  ByteAccount& operator+=(const ByteAccount& other);
};

struct Summary {
  uint64_t correct = 0;
  uint64_t wrong = 0;
  uint64_t inconclusive = 0;
  uint64_t instructions = 0;
  ByteAccount bytes;

  uint64_t functions() const { return correct + wrong + inconclusive; }
  Summary& operator+=(const Summary& other);
};

struct ModuleReport {
  /// By address.
  std::vector<FunctionReport> functions;
  /// The distinct addresses at which the comparison was made.
  uint64_t instructions = 0;
  /// How many functions are inconclusive because unspool itself failed on them.
  uint32_t internal_errors = 0;
  /// Both are empty if only some functions were selected.
  ByteAccount bytes;
  /// The bytes that are counted as unknown.
  std::vector<Range> unknown;

  Summary summary() const;
};

/// A line for each finding and each doubt, for a test's failure message. Empty if there is none.
std::string describe(const ModuleReport& report);

std::string_view verdict_name(Verdict verdict);
std::string_view convention_name(Convention convention);
std::optional<Convention> convention_from_name(std::string_view name);
std::string_view impact_name(Impact impact);
/// What a finding of this impact breaks, as a phrase.
std::string_view describe(Impact impact);
/// As `describe` of its impact, but a fault of a handler leaves stack walks alone.
std::string_view what_breaks(const Finding& finding);

/// Where a linker would mangle an object's rows, says so in place of the errors that follow from it.
void name_link_causes(const Module& module, ModuleReport& report);

}  // namespace unspool
