// Programs that print their own control flow, as trees. One tree gives both a source and the right output.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace unspool::traced {

/// Each function has one variable, `v`. Statements mix their number into it, and print it.
enum class Kind : uint8_t {
  kPrint,
  /// `variant` is the callee, which always comes later in the program.
  kCall,
  /// A call with arguments on the stack.
  kManyArguments,
  /// Assembly that changes nonvolatile registers.
  kClobber,
  kReturn,
  kBreak,
  /// On a bit of `v`.
  kIf,
  kLoop,
  /// Integers, or doubles, that are live across the body.
  kIntegers,
  kReals,
  /// A local array, which is written ahead of the body and read after it. Its size may vary.
  kArray,
  kAlloca,
  // C++.
  kTry,
  kThrow,
  kRethrow,
  /// An object whose destructor runs `handler`.
  kDestructor,
  // Structured exceptions.
  kExcept,
  kFinally,
  kLeave,
  kRaise,
  /// An access to a page that allows none.
  kFault,
  /// `handler` runs when a longjmp arrives. A longjmp goes to the innermost setjmp whose body is running.
  kSetjmp,
  kLongjmp,
};

/// The variants of `kThrow` and `kTry`. Only the latter has `kAnything`.
enum Type : uint8_t { kWord, kBase, kDerived, kNoisy, kAnything };

/// The variants of `kExcept`. All but the first print.
enum Filter : uint8_t { kConstant, kAccepts, kDeclines, kAcceptsFaults, kResumesRaises, kFilterCount };

struct Statement;
using Block = std::vector<Statement>;

struct Statement {
  Kind kind = Kind::kPrint;
  /// Unique in the program.
  uint32_t number = 0;
  uint32_t variant = 0;
  Block body;
  Block handler;
};

struct Function {
  Block body;
  bool may_be_inlined = false;
};

struct Program {
  bool is_cxx = false;
  /// `main` calls the first.
  std::vector<Function> functions;
  /// `main` fills the nonvolatile registers, and prints whether they come back.
  bool checks_registers = false;
};

/// Calls `visit` for each statement, outer ones first.
template <class Visit>
void for_each_statement(const Block& block, const Visit& visit) {
  for (const Statement& statement : block) {
    visit(statement);
    for_each_statement(statement.body, visit);
    for_each_statement(statement.handler, visit);
  }
}

/// A structured exception.
struct Raised {
  /// How many lines were printed before it.
  size_t line = 0;
  bool is_fault = false;
  /// The __try statements whose bodies are running.
  std::vector<uint32_t> guards;
};

struct Prediction {
  std::string output;
  std::vector<Raised> raised;
  /// The statements that run.
  std::vector<bool> is_run;
  /// The first statement that makes the program invalid, undefined or too long. There is no output then.
  std::optional<uint32_t> culprit;
};

/// What the languages say that the program prints.
Prediction predict(const Program& program);

/// What a compiler has.
struct Abilities {
  bool has_try_except = false;
  /// -fasync-exceptions, with which a __try also guards its own function's accesses.
  bool has_async_exceptions = false;
};

/// Always a valid program.
Program generate(uint64_t seed, uint64_t index, Abilities abilities);

bool uses(const Program& program, Kind kind);
bool needs_async_exceptions(const Program& program);
/// The constructs in it that have to do with exceptions or frames, such as "except-fault".
std::string name_constructs(const Program& program);

std::string write_source(const Program& program);

}  // namespace unspool::traced
