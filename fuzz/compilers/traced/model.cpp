// An interpreter of the trees, by the rules of C, C++ and Microsoft's __try. It knows nothing of frames,
// tables or unwinding.
#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "fuzz/compilers/traced/tree.h"

namespace unspool::traced {
namespace {

/// Where a statement stands in its function.
struct Place {
  bool may_break = false;
  bool may_leave = false;
  bool may_return = true;
  /// In a handler that compilers make a function of, where Microsoft forbids alloca.
  bool is_in_handler = false;
  /// Windows leaves it open whether a longjmp to here runs the __finally blocks around it.
  bool is_under_finally = false;
};

std::optional<uint32_t> find_misplaced(const Block& block, const Place& place) {
  for (const Statement& statement : block) {
    const Kind kind = statement.kind;
    if ((kind == Kind::kBreak && !place.may_break) || (kind == Kind::kLeave && !place.may_leave) ||
        (kind == Kind::kReturn && !place.may_return) || (kind == Kind::kAlloca && place.is_in_handler) ||
        (kind == Kind::kSetjmp && place.is_under_finally)) {
      return statement.number;
    }
    Place in_body = place;
    in_body.may_break |= kind == Kind::kLoop;
    in_body.may_leave |= kind == Kind::kExcept || kind == Kind::kFinally;
    in_body.is_under_finally |= kind == Kind::kFinally;
    Place in_handler = place;
    if (kind == Kind::kFinally || kind == Kind::kDestructor) {
      in_handler = {.may_return = false, .is_in_handler = true, .is_under_finally = place.is_under_finally};
    }
    in_handler.is_in_handler |= kind == Kind::kTry;
    std::optional<uint32_t> culprit = find_misplaced(statement.body, in_body);
    culprit = culprit ? culprit : find_misplaced(statement.handler, in_handler);
    if (culprit) {
      return culprit;
    }
  }
  return std::nullopt;
}

/// How a statement ends.
struct Exit {
  enum Way : uint8_t { kFallsThrough, kBreaks, kLeaves, kReturns, kThrows, kUnwinds, kJumps, kIsInvalid };

  Way way = kFallsThrough;
  /// The result, the index of the thrown object, or that of the __except scope which has accepted.
  uint64_t value = 0;
  /// The statement that started it.
  uint32_t origin = 0;
};

class Interpreter {
 public:
  explicit Interpreter(const Program& program) : program_(program) {}

  Prediction run() && {
    for (const Function& function : program_.functions) {
      if (const std::optional<uint32_t> culprit = find_misplaced(function.body, {})) {
        return {.culprit = culprit};
      }
    }
    uint64_t v = 1;
    if (const Exit exit = call(0, v); exit.way != Exit::kFallsThrough) {
      return {.culprit = exit.origin};
    }
    print(0, v);
    if (program_.checks_registers) {
      print(0, 0);
    }
    return std::move(prediction_);
  }

 private:
  struct Thrown {
    uint32_t type;
    uint64_t value;
  };
  struct Scope {
    const Statement* statement;
    const uint64_t* v;
  };

  static Exit invalid(uint32_t culprit) { return {Exit::kIsInvalid, 0, culprit}; }

  void print(uint32_t number, uint64_t value) {
    prediction_.output += fmt::format("{} {}\n", number, static_cast<uint32_t>(value));
    ++lines_;
  }

  Exit call(uint32_t callee, uint64_t& result) {
    uint64_t v = result;
    print(1000 + callee, v);
    const Exit exit = run_block(program_.functions[callee].body, v);
    if (exit.way != Exit::kFallsThrough && exit.way != Exit::kReturns) {
      return exit;
    }
    result = exit.way == Exit::kReturns ? exit.value : v;
    return {};
  }

  Exit run_block(const Block& block, uint64_t& v) {
    for (const Statement& statement : block) {
      prediction_.is_run.resize(std::max<size_t>(prediction_.is_run.size(), statement.number + 1));
      prediction_.is_run[statement.number] = true;
      // Throws cost a run the most.
      constexpr size_t kMostThrows = 12;
      constexpr size_t kMostSteps = 1000;
      // A program exits by itself well after this, so that no miscompiled one prints for ever.
      constexpr size_t kMostLines = 150;
      if (lines_ > kMostLines || throws_ > kMostThrows || ++steps_ > kMostSteps) {
        return invalid(statement.number);
      }
      if (const Exit exit = run_statement(statement, v); exit.way != Exit::kFallsThrough) {
        return exit;
      }
    }
    return {};
  }

  Exit run_statement(const Statement& statement, uint64_t& v) {
    const uint32_t number = statement.number;
    switch (statement.kind) {
      case Kind::kPrint:
        v = (v * 3) + number;
        print(number, v);
        return {};
      case Kind::kCall:
        return call(statement.variant, v);
      case Kind::kManyArguments:
        v = (v * 6) + 15;
        return {};
      case Kind::kClobber:
        return {};
      case Kind::kReturn:
        return {Exit::kReturns, v + number, number};
      case Kind::kBreak:
        return {Exit::kBreaks, 0, number};
      case Kind::kLeave:
        return {Exit::kLeaves, 0, number};
      case Kind::kIf:
        return run_block(((v >> statement.variant) & 1U) != 0 ? statement.body : statement.handler, v);
      case Kind::kLoop:
        return run_loop(statement, v);
      case Kind::kIntegers:
      case Kind::kReals:
      case Kind::kArray:
      case Kind::kAlloca:
        return run_with_values(statement, v);
      case Kind::kTry:
        return run_try(statement, v);
      case Kind::kThrow:
        ++throws_;
        thrown_.push_back({statement.variant, v + number});
        return {Exit::kThrows, thrown_.size() - 1, number};
      case Kind::kRethrow:
        ++throws_;
        return handled_.size() > handled_outside_ ? Exit{Exit::kThrows, handled_.back(), number}
                                                  : invalid(number);
      case Kind::kDestructor:
      case Kind::kFinally:
        return run_with_cleanup(statement, v);
      case Kind::kExcept:
        return run_except(statement, v);
      case Kind::kRaise:
      case Kind::kFault:
        return search(statement);
      case Kind::kSetjmp:
        return run_setjmp(statement, v);
      case Kind::kLongjmp:
        return open_setjmps_ > 0 ? Exit{Exit::kJumps, 0, number} : invalid(number);
    }
    return invalid(number);
  }

  Exit run_loop(const Statement& loop, uint64_t& v) {
    for (uint32_t round = 0; round <= loop.variant; ++round) {
      if (const Exit exit = run_block(loop.body, v); exit.way != Exit::kFallsThrough) {
        return exit.way == Exit::kBreaks ? Exit{} : exit;
      }
    }
    return {};
  }

  Exit run_with_values(const Statement& statement, uint64_t& v) {
    const uint64_t before = v;
    const Exit exit = run_block(statement.body, v);
    if (exit.way != Exit::kFallsThrough) {
      return exit;
    }
    if (statement.kind == Kind::kArray || statement.kind == Kind::kAlloca) {
      v += before + statement.number;
      return {};
    }
    for (uint64_t value = 1; value <= statement.variant + 1; ++value) {
      v = statement.kind == Kind::kIntegers ? (v * 3) ^ value : v + ((v & 255U) * value);
    }
    return {};
  }

  Exit run_try(const Statement& statement, uint64_t& v) {
    const Exit raised = run_block(statement.body, v);
    if (raised.way != Exit::kThrows) {
      return raised;
    }
    const Thrown thrown = thrown_[raised.value];
    const uint32_t wanted = statement.variant;
    if (wanted != kAnything && wanted != thrown.type && (wanted != kBase || thrown.type != kDerived)) {
      return raised;
    }
    v += wanted != kAnything ? thrown.value : 0;
    print(statement.number, v);
    handled_.push_back(raised.value);
    const Exit exit = run_block(statement.handler, v);
    handled_.pop_back();
    // The object dies with the last handler that does not throw it on.
    const bool lives_on = (exit.way == Exit::kThrows && exit.value == raised.value) ||
                          std::ranges::count(handled_, raised.value) > 0;
    if (thrown.type == kNoisy && !lives_on) {
      print(999, thrown.value);
    }
    return exit.way == Exit::kJumps ? invalid(exit.origin) : exit;
  }

  Exit run_guarded(const Statement& statement, uint64_t& v) {
    guards_.push_back(statement.number);
    const Exit exit = run_block(statement.body, v);
    guards_.pop_back();
    return exit;
  }

  Exit run_with_cleanup(const Statement& statement, uint64_t& v) {
    const bool is_finally = statement.kind == Kind::kFinally;
    Exit exit = run_guarded(statement, v);
    exit = exit.way == Exit::kLeaves && is_finally ? Exit{} : exit;
    if (exit.way == Exit::kIsInvalid || (exit.way == Exit::kJumps && !is_finally)) {
      return invalid(exit.origin);
    }
    const bool shows_abnormal = is_finally && statement.variant == 1 && exit.way != Exit::kFallsThrough;
    print(statement.number, v + (shows_abnormal ? 1 : 0));
    const size_t outside = std::exchange(handled_outside_, handled_.size());
    const Exit own = run_block(statement.handler, v);
    handled_outside_ = outside;
    if (own.way == Exit::kFallsThrough) {
      return exit;
    }
    // A structured exception takes the place of whatever was going on. Nothing else may leave.
    return own.way == Exit::kUnwinds ? own : invalid(own.origin);
  }

  Exit run_except(const Statement& statement, uint64_t& v) {
    scopes_.push_back({&statement, &v});
    const Exit exit = run_guarded(statement, v);
    scopes_.pop_back();
    if (exit.way != Exit::kUnwinds || exit.value != scopes_.size()) {
      return exit.way == Exit::kLeaves ? Exit{} : exit;
    }
    print(statement.number, v);
    return run_block(statement.handler, v);
  }

  /// All filters run, from the innermost out, ahead of any __finally block.
  Exit search(const Statement& cause) {
    const bool is_fault = cause.kind == Kind::kFault;
    prediction_.raised.push_back({lines_, is_fault, guards_});
    for (size_t index = scopes_.size(); index-- > 0;) {
      const uint32_t filter = scopes_[index].statement->variant;
      if (filter != kConstant) {
        print(2000 + scopes_[index].statement->number, *scopes_[index].v);
      }
      if (filter == kResumesRaises && !is_fault) {
        return {};
      }
      if (filter == kConstant || filter == kAccepts || (filter == kAcceptsFaults && is_fault)) {
        return {Exit::kUnwinds, index, cause.number};
      }
    }
    return invalid(cause.number);
  }

  Exit run_setjmp(const Statement& statement, uint64_t& v) {
    ++open_setjmps_;
    const Exit exit = run_block(statement.body, v);
    --open_setjmps_;
    if (exit.way != Exit::kJumps) {
      return exit;
    }
    // What `v` held is indeterminate now.
    v = statement.number;
    print(statement.number, v);
    return run_block(statement.handler, v);
  }

  const Program& program_;
  Prediction prediction_;
  size_t lines_ = 0;
  size_t steps_ = 0;
  size_t throws_ = 0;
  size_t open_setjmps_ = 0;
  std::vector<Thrown> thrown_;
  /// The objects whose handlers are running, and how many of those began outside the running destructor.
  std::vector<uint64_t> handled_;
  size_t handled_outside_ = 0;
  std::vector<Scope> scopes_;
  std::vector<uint32_t> guards_;
};

}  // namespace

Prediction predict(const Program& program) {
  return Interpreter(program).run();
}

}  // namespace unspool::traced
