#include "fuzz/compilers/traced/shrink.h"

#include <algorithm>
#include <set>

namespace unspool::traced {
namespace {

using Numbers = std::set<uint32_t>;

/// Puts what `replace` gives in the place of each of these statements.
Block rewritten(const Block& block, const Numbers& numbers,
                const std::function<Block(const Statement&)>& replace) {
  Block result;
  for (const Statement& statement : block) {
    if (numbers.contains(statement.number)) {
      const Block others = replace(statement);
      result.insert(result.end(), others.begin(), others.end());
    } else {
      result.push_back({statement.kind, statement.number, statement.variant,
                        rewritten(statement.body, numbers, replace),
                        rewritten(statement.handler, numbers, replace)});
    }
  }
  return result;
}

class Shrinker {
 public:
  Shrinker(Program program, const std::function<bool(const Program&)>& still_fails)
      : program_(std::move(program)), still_fails_(still_fails) {}

  Program run() && {
    Program unchecked = program_;
    unchecked.checks_registers = false;
    attempt(std::move(unchecked));
    for (size_t before = SIZE_MAX; changes_ != before;) {
      before = changes_;
      remove_unreached();
      // A copy, since each success replaces the program.
      for (const Function& function : std::vector(program_.functions)) {
        remove_from(function.body);
      }
      remove_unreached();
      simplify_each();
    }
    return std::move(program_);
  }

 private:
  static void empty_uncalled_functions(Program& program) {
    Numbers called = {0};
    for (uint32_t index = 0; index < program.functions.size(); ++index) {
      if (!called.contains(index)) {
        program.functions[index] = {};
      }
      for_each_statement(program.functions[index].body, [&](const Statement& statement) {
        called.insert(statement.kind == Kind::kCall ? statement.variant : 0);
      });
    }
  }

  bool attempt(Program candidate) {
    empty_uncalled_functions(candidate);
    // A fault that moves under a __try would need a flag that the build may lack.
    const bool is_valid =
        !predict(candidate).culprit && needs_async_exceptions(candidate) <= needs_async_exceptions(program_);
    if (!is_valid || !tried_.insert(write_source(candidate)).second || !still_fails_(candidate)) {
      return false;
    }
    program_ = std::move(candidate);
    ++changes_;
    return true;
  }

  bool attempt_rewrite(const Numbers& numbers, const std::function<Block(const Statement&)>& replace) {
    Program candidate = program_;
    for (Function& function : candidate.functions) {
      function.body = rewritten(function.body, numbers, replace);
    }
    return attempt(std::move(candidate));
  }

  bool attempt_removal(const Numbers& numbers) {
    return attempt_rewrite(numbers, [](const Statement& /*statement*/) { return Block(); });
  }

  Numbers all_numbers() const {
    Numbers numbers;
    for (const Function& function : program_.functions) {
      for_each_statement(function.body,
                         [&](const Statement& statement) { numbers.insert(statement.number); });
    }
    return numbers;
  }

  void remove_unreached() {
    const std::vector<bool> is_run = predict(program_).is_run;
    Numbers numbers = all_numbers();
    std::erase_if(numbers, [&](uint32_t number) { return number < is_run.size() && is_run[number]; });
    attempt_removal(numbers);
  }

  /// All of them, or else each half, and so on down into their blocks.
  void remove_from(const Block& block) {
    Numbers numbers;
    for (const Statement& statement : block) {
      numbers.insert(statement.number);
    }
    if (block.empty() || attempt_removal(numbers)) {
      return;
    }
    const auto middle = block.begin() + (std::ssize(block) / 2);
    remove_from(block.size() == 1 ? block[0].handler : Block(middle, block.end()));
    remove_from(block.size() == 1 ? block[0].body : Block(block.begin(), middle));
  }

  static Block with_plain_variant(Statement statement) {
    const bool has_type = statement.kind == Kind::kTry;
    statement.variant =
        statement.kind == Kind::kCall ? statement.variant : (has_type ? uint32_t{kAnything} : 0);
    return {statement};
  }

  /// Only where that is the one call, so that numbers stay unique.
  Block inlined(const Statement& statement) const {
    size_t calls = 0;
    for (const Function& function : program_.functions) {
      for_each_statement(function.body, [&](const Statement& other) {
        calls += other.kind == Kind::kCall && other.variant == statement.variant ? 1 : 0;
      });
    }
    return statement.kind == Kind::kCall && calls == 1 ? program_.functions[statement.variant].body
                                                       : Block{statement};
  }

  /// If any exception serves, the bug is not about faults.
  static Block as_raise(const Statement& statement) {
    return {statement.kind == Kind::kFault ? Statement{Kind::kRaise, statement.number} : statement};
  }

  void simplify_each() {
    for (const uint32_t number : all_numbers()) {
      attempt_rewrite({number}, [](const Statement& statement) { return statement.body; }) ||
          attempt_rewrite({number}, [](const Statement& statement) { return statement.handler; }) ||
          attempt_rewrite({number}, [&](const Statement& statement) { return inlined(statement); }) ||
          attempt_rewrite({number}, as_raise) || attempt_rewrite({number}, with_plain_variant);
    }
    for (size_t index = 0; index < program_.functions.size(); ++index) {
      Program candidate = program_;
      candidate.functions[index].may_be_inlined = false;
      attempt(std::move(candidate));
    }
  }

  Program program_;
  const std::function<bool(const Program&)>& still_fails_;
  std::set<std::string> tried_ = {write_source(program_)};
  size_t changes_ = 0;
};

}  // namespace

Program shrink(Program program, const std::function<bool(const Program&)>& still_fails) {
  return Shrinker(std::move(program), still_fails).run();
}

}  // namespace unspool::traced
