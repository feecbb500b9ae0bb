#include "fuzz/compilers/traced/tree.h"

#include <algorithm>
#include <array>

namespace unspool::traced {
namespace {

bool holds(const Block& block, Kind kind) {
  bool is_found = false;
  for_each_statement(block,
                     [&](const Statement& statement) { is_found = is_found || statement.kind == kind; });
  return is_found;
}

}  // namespace

bool uses(const Program& program, Kind kind) {
  return std::ranges::any_of(program.functions,
                             [&](const Function& function) { return holds(function.body, kind); });
}

bool needs_async_exceptions(const Program& program) {
  bool is_needed = false;
  for (const Function& function : program.functions) {
    for_each_statement(function.body, [&](const Statement& statement) {
      const bool guards = statement.kind == Kind::kExcept || statement.kind == Kind::kFinally;
      is_needed = is_needed || (guards && holds(statement.body, Kind::kFault));
    });
  }
  return is_needed;
}

std::string name_constructs(const Program& program) {
  constexpr auto kNames = std::to_array<std::pair<Kind, std::string_view>>({
      {Kind::kTry, "catch"},
      {Kind::kRethrow, "rethrow"},
      {Kind::kDestructor, "destructor"},
      {Kind::kExcept, "except"},
      {Kind::kFinally, "finally"},
      {Kind::kFault, "fault"},
      {Kind::kSetjmp, "setjmp"},
      {Kind::kLongjmp, "longjmp"},
      {Kind::kAlloca, "alloca"},
      {Kind::kArray, "array"},
  });
  std::string name;
  for (const auto& [kind, word] : kNames) {
    if (uses(program, kind)) {
      name += (name.empty() ? "" : "-") + std::string(word);
    }
  }
  return name.empty() ? "plain" : name;
}

}  // namespace unspool::traced
