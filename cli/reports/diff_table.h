#pragma once

#include <map>

#include "cli/console.h"
#include "emu/check/report.h"

namespace unspool::cli {

/// Functions against the builds that they are in.
class DiffTable {
 public:
  explicit DiffTable(std::vector<std::string> columns) : columns_(std::move(columns)) {}

  /// Starts the rows of one source.
  void start_group(std::string title);
  void add(size_t column, const Module& module, const ModuleReport& report);
  void add_failure(size_t column);

  /// Unless `show_all` is set, a long table leaves out the rows that are alike in every column.
  void write(const Console& console, bool show_all) const;
  /// For two builds: how many functions the second breaks, and how many it mends.
  std::pair<size_t, size_t> changes() const;

 private:
  struct Cell {
    std::optional<Verdict> verdict;
    /// Each with where it first shows, from the function's start.
    std::vector<std::pair<Rule, int64_t>> findings;
  };
  struct Row {
    std::string name;
    std::vector<Cell> cells;

    bool is_alike() const;
  };
  struct Group {
    std::string title;
    std::vector<Row> rows;
    std::map<std::string, size_t> positions;
    std::vector<bool> failed;
  };

  std::vector<std::string> texts_of(const Group& group, const Row& row, std::vector<Rule>& legend) const;

  std::vector<std::string> columns_;
  std::vector<Group> groups_;
};

}  // namespace unspool::cli
