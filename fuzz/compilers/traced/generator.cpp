#include "fuzz/compilers/traced/tree.h"
#include "fuzz/generator/choices.h"

namespace unspool::traced {
namespace {

void erase_statement(Block& block, uint32_t number) {
  std::erase_if(block, [&](const Statement& statement) { return statement.number == number; });
  for (Statement& statement : block) {
    erase_statement(statement.body, number);
    erase_statement(statement.handler, number);
  }
}

class Generator {
 public:
  Generator(Choices& choices, Abilities abilities) : choices_(choices) {
    const unsigned dialect = choices_.below(8);
    const bool is_structured = abilities.has_try_except && dialect >= 4;
    program_.is_cxx = !is_structured && dialect != 0;
    may_fault_in_try_ = abilities.has_async_exceptions && choices_.one_in(4);
    // Each program has only some of the constructs, so that they meet more often, and one bug hides few
    // others.
    offer({Kind::kManyArguments, Kind::kClobber, Kind::kReturn, Kind::kBreak}, simple_, 2);
    offer({Kind::kIf, Kind::kLoop, Kind::kIntegers, Kind::kReals, Kind::kArray}, compound_, 2);
    offer({Kind::kAlloca}, compound_, 5);
    if (program_.is_cxx) {
      offer({Kind::kThrow, Kind::kThrow, Kind::kRethrow}, simple_, 1);
      offer({Kind::kTry, Kind::kTry, Kind::kDestructor}, compound_, 1);
    } else if (is_structured) {
      offer({Kind::kRaise, Kind::kLeave}, simple_, 1);
      offer({Kind::kFault, Kind::kFault, Kind::kFault}, simple_, 2);
      offer({Kind::kExcept, Kind::kExcept, Kind::kFinally}, compound_, 1);
    }
    if (dialect == 0 || choices_.one_in(6)) {
      offer({Kind::kLongjmp, Kind::kLongjmp}, simple_, 1);
      offer({Kind::kSetjmp, Kind::kSetjmp}, compound_, 1);
    }
    outermost_ = program_.is_cxx ? Kind::kTry : Kind::kSetjmp;
    outermost_ = is_structured ? Kind::kExcept : outermost_;
  }

  Program run() && {
    program_.checks_registers = true;
    program_.functions.resize(4 + choices_.below(4));
    // The first calls each of the others, and catches whatever comes out.
    for (current_ = 1; current_ < program_.functions.size(); ++current_) {
      Statement guard{outermost_, ++numbers_,
                      outermost_ == Kind::kTry ? uint32_t{kAnything} : uint32_t{kConstant}};
      guard.body.push_back({Kind::kCall, ++numbers_, current_});
      program_.functions[0].body.push_back(std::move(guard));
      Function& function = program_.functions[current_];
      function.may_be_inlined = choices_.one_in(4);
      function.body = block(2 + choices_.below(3), 0, false);
    }
    while (const std::optional<uint32_t> culprit = predict(program_).culprit) {
      for (Function& function : program_.functions) {
        erase_statement(function.body, *culprit);
      }
    }
    return std::move(program_);
  }

 private:
  void offer(std::initializer_list<Kind> kinds, std::vector<Kind>& list, unsigned odds) {
    for (const Kind kind : kinds) {
      if (choices_.one_in(odds)) {
        list.push_back(kind);
      }
    }
  }

  Block block(unsigned count, unsigned depth, bool is_in_try) {
    constexpr uint32_t kMostStatements = 300;
    Block statements;
    for (; count > 0 && numbers_ < kMostStatements; --count) {
      const bool is_compound = depth < 4 && choices_.below(3 + depth) < 2;
      // What leaves the block comes last, mostly, or the rest would never run.
      const bool may_leave = count == 1 || choices_.one_in(4);
      Kind kind = may_leave ? choices_.pick(simple_) : choices_.pick({Kind::kPrint, Kind::kCall});
      kind = is_compound ? choices_.pick(compound_) : kind;
      const bool has_no_callee = current_ + 1 == program_.functions.size();
      if ((kind == Kind::kCall && has_no_callee) ||
          (kind == Kind::kFault && is_in_try && !may_fault_in_try_)) {
        kind = Kind::kPrint;
      }
      Statement statement{kind, ++numbers_, variant_for(kind)};
      if (is_compound) {
        fill(statement, depth + 1, is_in_try);
      }
      statements.push_back(std::move(statement));
    }
    return statements;
  }

  void fill(Statement& statement, unsigned depth, bool is_in_try) {
    const Kind kind = statement.kind;
    statement.body =
        block(1 + choices_.below(2), depth, is_in_try || kind == Kind::kExcept || kind == Kind::kFinally);
    if (kind == Kind::kIf || kind >= Kind::kTry) {
      statement.handler = block(choices_.below(3), depth, is_in_try);
    }
  }

  uint32_t variant_for(Kind kind) {
    switch (kind) {
      case Kind::kCall:
        return current_ + 1 + choices_.below(program_.functions.size() - current_ - 1);
      case Kind::kIntegers:
      case Kind::kReals:
        return choices_.below(10);
      case Kind::kThrow:
        return choices_.below(kAnything);
      case Kind::kTry:
        return std::min<uint32_t>(choices_.below(kAnything + 3), kAnything);
      case Kind::kExcept:
        return choices_.below(kFilterCount);
      case Kind::kLoop:
      case Kind::kFinally:
      case Kind::kFault:
        return choices_.below(2);
      case Kind::kIf:
      case Kind::kArray:
      case Kind::kClobber:
        return choices_.below(4);
      default:
        return 0;
    }
  }

  Choices& choices_;
  Program program_;
  std::vector<Kind> simple_ = {Kind::kPrint, Kind::kCall, Kind::kCall};
  std::vector<Kind> compound_;
  Kind outermost_ = Kind::kTry;
  bool may_fault_in_try_ = false;
  uint32_t current_ = 0;
  uint32_t numbers_ = 0;
};

}  // namespace

Program generate(uint64_t seed, uint64_t index, Abilities abilities) {
  const std::vector<uint8_t> randomness = seeded_bytes(scramble(seed + 2), index, 4096);
  Choices choices(randomness);
  return Generator(choices, abilities).run();
}

}  // namespace unspool::traced
