#include "fuzz/compilers/traced/diagnosis.h"

#include <algorithm>
#include <charconv>

#include "fuzz/compilers/source_text.h"

namespace unspool::traced {
namespace {

// The numbers that `show` is given, beside those of statements.
constexpr uint32_t kPlaceOfNoisy = 999;
constexpr uint32_t kPlaceOfFunctions = 1000;
constexpr uint32_t kPlaceOfFilters = 2000;

/// A line of output.
struct Shown {
  uint32_t place = 0;
  uint32_t value = 0;
};

std::optional<Shown> shown_at(const std::vector<std::string_view>& lines, size_t index) {
  const auto read = [](std::string_view text, uint32_t& number) {
    return std::from_chars(text.data(), text.data() + text.size(), number).ec == std::errc();
  };
  Shown shown;
  const std::string_view line = index < lines.size() ? lines[index] : "";
  return read(line, shown.place) && read(line.substr(line.find(' ') + 1), shown.value) ? std::optional(shown)
                                                                                       : std::nullopt;
}

template <class Test>
const Statement* find_statement(const Program& program, const Test& test) {
  const Statement* found = nullptr;
  for (const Function& function : program.functions) {
    for_each_statement(function.body, [&](const Statement& one) { found = test(one) ? &one : found; });
  }
  return found;
}

/// The statement that prints this place, or an empty one.
Statement statement_at(const Program& program, uint32_t place) {
  const uint32_t number = place >= kPlaceOfFilters ? place - kPlaceOfFilters : place;
  const Statement* found =
      find_statement(program, [&](const Statement& one) { return one.number == number; });
  return found != nullptr ? *found : Statement{};
}

std::string_view name_place(const Program& program, uint32_t place) {
  if (place >= kPlaceOfFunctions) {
    return place >= kPlaceOfFilters ? "an `__except` filter" : "the start of a function";
  }
  if (place == 0 || place == kPlaceOfNoisy) {
    return place == 0 ? "the end of the program" : "the destructor of a thrown object";
  }
  switch (statement_at(program, place).kind) {
    case Kind::kTry:
      return "a `catch` block";
    case Kind::kDestructor:
      return "a destructor";
    case Kind::kExcept:
      return "an `__except` block";
    case Kind::kFinally:
      return "a `__finally` block";
    case Kind::kSetjmp:
      return "the second return of `setjmp`";
    default:
      return "an ordinary statement";
  }
}

Diagnosis diagnose_value(const Program& program, Shown right, Shown got) {
  const Statement statement = statement_at(program, right.place);
  if (statement.kind == Kind::kFinally && statement.variant == 1 && got.value + 1 == right.value) {
    return {Diagnosis::kNotAbnormal, "`_abnormal_termination()` is 0 after a `__try` is left early",
            fmt::format(
                "The `__finally` block with `show({}, ...)` adds 1 if `_abnormal_termination()` is not 0, "
                "and has added nothing. Only reaching the end of the `__try`, or `__leave`, is a normal "
                "termination: `return`, `break` and an unwind are not.",
                right.place)};
  }
  const std::string account = fmt::format("`show({}, ...)` is given {}, and should be given {}.", right.place,
                                          got.value, right.value);
  if (right.place >= kPlaceOfFilters) {
    return {Diagnosis::kWrongValueInFilter,
            fmt::format("An `__except` filter reads a wrong value for a local variable{}",
                        realigns_frame(program) ? " in a realigned frame" : ""),
            account + " That call is in a filter, which should see `v` as its function last set it."};
  }
  return {Diagnosis::kWrongValue,
          fmt::format("A variable has a wrong value at {}", name_place(program, right.place)), account};
}

/// Nothing unless a __try has acted where it should not.
std::optional<Diagnosis> diagnose_guard(const Program& program, const Raised& raised, uint32_t place,
                                        bool has_run_since) {
  const Statement guard = statement_at(program, place);
  if (guard.kind != Kind::kExcept && guard.kind != Kind::kFinally) {
    return std::nullopt;
  }
  if (std::ranges::count(raised.guards, guard.number) == 0) {
    const std::string_view what = raised.is_fault ? "a fault" : "an exception from a call";
    return Diagnosis{
        raised.is_fault ? Diagnosis::kTakesInFault : Diagnosis::kTakesInCall,
        fmt::format("A `__try` handles {} that lies outside it", what),
        fmt::format("`show({}, ...)`, in {}, runs for {} that is not in the body of its `__try`.", place,
                    name_place(program, place), what)};
  }
  if (guard.kind == Kind::kFinally && has_run_since) {
    return Diagnosis{
        Diagnosis::kFinallyTwice, "A `__finally` block runs twice in one unwind",
        fmt::format("The `__finally` block with `show({}, ...)` runs twice, though its `__try` is "
                    "left once.",
                    place)};
  }
  if (place >= kPlaceOfFilters && has_run_since) {
    return Diagnosis{
        Diagnosis::kFilterTwice, "An `__except` filter is asked twice about one exception",
        fmt::format("The filter with `show({}, ...)` runs twice, though only one exception is raised.",
                    place)};
  }
  return std::nullopt;
}

}  // namespace

Diagnosis diagnose(const Program& program, std::string_view output) {
  const Prediction prediction = predict(program);
  const std::vector<std::string_view> expected = split_lines(prediction.output);
  const std::vector<std::string_view> lines = split_lines(output);
  const auto at = static_cast<size_t>(std::ranges::mismatch(expected, lines).in1 - expected.begin());
  const Shown right = shown_at(expected, at).value_or(Shown{});
  const std::optional<Shown> got = shown_at(lines, at);
  const std::string_view right_place = name_place(program, right.place);
  if (!got) {
    return {Diagnosis::kWrongWay, fmt::format("The program dies before it reaches {}", right_place),
            fmt::format("The program never gets to `show({}, ...)`, at {}.", right.place, right_place)};
  }
  if (program.checks_registers && at + 1 == expected.size() && got->place == 0) {
    return {Diagnosis::kWrongValue, "A nonvolatile register is not restored",
            "`main` fills the nonvolatile registers, and one of them has another value when `run` returns."};
  }
  if (got->place == right.place && at < expected.size()) {
    return diagnose_value(program, right, *got);
  }
  const auto after = std::ranges::upper_bound(prediction.raised, at, {}, &Raised::line);
  if (after != prediction.raised.begin()) {
    const Raised& raised = *std::prev(after);
    bool has_run_since = false;
    for (size_t index = raised.line; index < at; ++index) {
      has_run_since = has_run_since || shown_at(lines, index).value_or(Shown{}).place == got->place;
    }
    if (std::optional<Diagnosis> found = diagnose_guard(program, raised, got->place, has_run_since)) {
      return std::move(*found);
    }
  }
  return {Diagnosis::kWrongWay,
          fmt::format("Control misses {}, and goes to {}", right_place, name_place(program, got->place)),
          fmt::format("`show({}, ...)` runs where `show({}, ...)` should.", got->place, right.place)};
}

bool realigns_frame(const Program& program) {
  // The odd variants are aligned to 64 bytes or more.
  return find_statement(program, [](const Statement& one) {
           return one.kind == Kind::kArray && one.variant % 2 == 1;
         }) != nullptr;
}

bool nests(const Program& program, Kind outer, Block Statement::* part, Kind inner) {
  return find_statement(program, [&](const Statement& one) {
           if (one.kind != outer) {
             return false;
           }
           const Program inside{.functions = {{one.*part}}};
           return uses(inside, inner);
         }) != nullptr;
}

}  // namespace unspool::traced
