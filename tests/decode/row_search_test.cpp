#include "decode/tables/row_search.h"

#include <random>

#include "decode/unwind/function_tables.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// Small ranges close together, so that many are nested, empty or duplicates.
std::vector<RuntimeFunction> random_rows(std::mt19937& random) {
  std::vector<RuntimeFunction> rows(random() % 7);
  for (RuntimeFunction& row : rows) {
    row.begin = static_cast<Rva>(random() % 24);
    row.end = row.begin + static_cast<Rva>(random() % 6);
    row.unwind_info = static_cast<Rva>(4 * (&row - rows.data()));
  }
  return rows;
}

/// The row that Windows finds among rows that went to RtlAddFunctionTable.
const RuntimeFunction* expected_row(const std::vector<RuntimeFunction>& rows, Rva rva) {
  const bool is_sorted = std::ranges::is_sorted(rows, {}, &RuntimeFunction::begin);
  const RuntimeFunction* found = nullptr;
  for (const RuntimeFunction& row : rows) {
    if (is_sorted ? row.begin <= rva : found == nullptr && row.range().contains(rva)) {
      found = &row;
    }
  }
  return found != nullptr && found->range().contains(rva) ? found : nullptr;
}

TEST(RowSearch, AJitsRowsAreBisectedOnBeginsIfSortedAndScannedIfNot) {
  std::mt19937 random(1);
  for (int round = 0; round < 2000; ++round) {
    std::vector<RuntimeFunction> rows = random_rows(random);
    if (round % 2 == 0) {
      std::ranges::stable_sort(rows, {}, &RuntimeFunction::begin);
    }
    FunctionTables tables;
    tables.add_table({.table = rows}, 0x5000);
    for (Rva rva = 0; rva < 32; ++rva) {
      const RuntimeFunction* expected = expected_row(rows, rva);
      const std::optional<FoundFunction> found = tables.find(rva);
      ASSERT_EQ(found ? found->row_address : 0, expected ? 0x5000 + (12 * (expected - rows.data())) : 0);
    }
  }
}

TEST(RowSearch, EveryLostRowHasACause) {
  std::mt19937 random(2);
  for (int round = 0; round < 2000; ++round) {
    Module module{.table = random_rows(random)};
    if (round % 2 == 0) {
      std::ranges::stable_sort(module.table, {}, &RuntimeFunction::begin);
    }
    const LostRows lost(module);
    for (Rva rva = 0; rva < 32; ++rva) {
      const bool is_covered = std::ranges::any_of(
          module.table, [rva](const RuntimeFunction& row) { return row.range().contains(rva); });
      ASSERT_EQ(lost.at(rva).has_value(), is_covered && module.find_entry(rva) == nullptr);
    }
  }
}

/// The message and the fix of the first error.
std::string first_error(const std::string& name) {
  for (const FunctionReport& function : check(corpus_case(name).module).functions) {
    const auto error = std::ranges::find(function.findings, Level::kError, &Finding::level);
    if (error != function.findings.end()) {
      return error->message + "; " + std::string(error->fix());
    }
  }
  return "";
}

TEST(RowSearch, AFindingNamesWhatLosesTheRow) {
  using testing::ContainsRegex;
  EXPECT_THAT(first_error("row-nested"), ContainsRegex("nested in the entry.*; end the outer entry"));
  EXPECT_THAT(first_error("row-nested-jump"), ContainsRegex("nested in the entry.*; end the outer entry"));
  EXPECT_THAT(first_error("row-empty"), ContainsRegex("empty row.*; remove the empty row"));
  EXPECT_THAT(first_error("row-duplicated"), ContainsRegex("two rows cover.*; keep only"));
  EXPECT_THAT(first_error("table-unsorted"), ContainsRegex("out of order.*; sort the rows"));
  EXPECT_THAT(first_error("row-of-zeros-last"), ContainsRegex("all-zero row.*; put all-zero rows first"));
  EXPECT_THAT(first_error("indirect-entry-two-hops"), HasSubstr("only one hop"));
  EXPECT_THAT(first_error("code-outside-entry"), HasSubstr("extend the entry"));
}

TEST(RowSearch, PaddingAndEqualDuplicatesRaiseNothing) {
  for (const char* name : {"rows-of-zeros", "row-duplicated-alike"}) {
    const ModuleReport report = check(corpus_case(name).module);
    EXPECT_EQ(describe(report), "") << name;
    EXPECT_EQ(report.functions.size(), 1) << name;
  }
}

}  // namespace
}  // namespace unspool::test
