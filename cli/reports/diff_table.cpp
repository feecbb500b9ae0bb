#include "cli/reports/diff_table.h"

#include "cli/reports/finding_text.h"
#include "emu/host/text.h"
#include "emu/policy/fingerprint.h"

namespace unspool::cli {
namespace {

constexpr size_t kShortTable = 30;
constexpr size_t kWidestName = 48;
/// Beyond this many columns, a letter stands for each rule.
constexpr size_t kFewColumns = 3;

std::string letter_for(size_t index) {
  return {static_cast<char>(index < 26 ? 'A' + index : 'a' + index - 26)};
}

void write_aligned(const Console& console, const std::vector<std::vector<std::string>>& lines) {
  std::vector<size_t> widths(lines.front().size());
  for (const std::vector<std::string>& cells : lines) {
    for (size_t column = 0; column < cells.size() && cells.size() > 1; ++column) {
      widths[column] = std::max(widths[column], cells[column].size());
    }
  }
  for (const std::vector<std::string>& cells : lines) {
    std::string text;
    for (size_t column = 0; column < cells.size(); ++column) {
      const std::string padded = fmt::format("{:<{}}  ", cells[column], std::max<size_t>(widths[column], 1));
      text += column > 0 && cells[column].find("0x") != std::string::npos ? console.paint(Style::kRed, padded)
                                                                          : padded;
    }
    console.line("{}", text);
  }
}

}  // namespace

void DiffTable::start_group(std::string title) {
  groups_.push_back({.title = std::move(title), .failed = std::vector<bool>(columns_.size())});
}

void DiffTable::add_failure(size_t column) {
  groups_.back().failed[column] = true;
}

void DiffTable::add(size_t column, const Module& module, const ModuleReport& report) {
  Group& group = groups_.back();
  for (const FunctionReport& function : report.functions) {
    // Functions that look alike are paired in the order of their addresses.
    std::string key = identity_of(module, function);
    key += fmt::format(" {}", group.positions[fmt::format("{} in {}", key, column)]++);
    const auto [position, is_new] = group.positions.try_emplace(key, group.rows.size());
    if (is_new) {
      group.rows.push_back({"", std::vector<Cell>(columns_.size())});
    }
    Row& row = group.rows[position->second];
    // Only a function that is reported need have its name demangled.
    if (is_new || !function.demangled.empty()) {
      row.name = display_name(function).substr(0, kWidestName);
    }
    row.cells[column].verdict = function.verdict;
    for (const Finding& finding : function.findings) {
      row.cells[column].findings.emplace_back(finding.rule, int64_t{finding.location()} - function.rva);
    }
  }
}

bool DiffTable::Row::is_alike() const {
  const auto same = [](const Cell& left, const Cell& right) {
    const auto rule_of = &std::pair<Rule, int64_t>::first;
    return left.verdict.value_or(Verdict::kCorrect) == right.verdict.value_or(Verdict::kCorrect) &&
           std::ranges::equal(left.findings, right.findings, {}, rule_of, rule_of);
  };
  return std::ranges::all_of(cells, [&](const Cell& cell) { return same(cell, cells.front()); });
}

std::vector<std::string> DiffTable::texts_of(const Group& group, const Row& row,
                                             std::vector<Rule>& legend) const {
  std::vector<std::string> texts = {"  " + printable(row.name)};
  for (size_t column = 0; column < columns_.size(); ++column) {
    const Cell& cell = row.cells[column];
    std::string text;
    for (const auto& [rule, offset] : cell.findings) {
      const auto index = static_cast<size_t>(std::ranges::find(legend, rule) - legend.begin());
      legend.resize(std::max(legend.size(), index + 1), rule);
      const std::string name =
          columns_.size() <= kFewColumns ? std::string(info(rule).name) + " " : letter_for(index);
      text += fmt::format("{}{}{:+#x}", text.empty() ? "" : ",", name, offset);
    }
    if (!cell.verdict) {
      text = group.failed[column] ? "failed" : "-";
    } else if (text.empty()) {
      text = cell.verdict == Verdict::kCorrect ? "ok" : "?";
    }
    texts.push_back(text);
  }
  return texts;
}

void DiffTable::write(const Console& console, bool show_all) const {
  std::vector<std::vector<std::string>> lines = {{"function"}};
  for (size_t column = 0; column < columns_.size(); ++column) {
    console.line("[{}] {}", column + 1, printable(columns_[column]));
    lines.front().push_back(fmt::format("[{}]", column + 1));
  }
  size_t total = 0;
  for (const Group& group : groups_) {
    total += group.rows.size();
  }
  std::vector<Rule> legend;
  for (const Group& group : groups_) {
    lines.push_back({printable(group.title)});
    size_t left_out = 0;
    for (const Row& row : group.rows) {
      if (show_all || total <= kShortTable || !row.is_alike()) {
        lines.push_back(texts_of(group, row, legend));
      } else {
        ++left_out;
      }
    }
    if (left_out != 0) {
      lines.push_back(
          {fmt::format("  {} with the same result in every column", count_of(left_out, "function"))});
    }
  }
  console.line("");
  write_aligned(console, lines);
  for (size_t index = 0; index < legend.size() && columns_.size() > kFewColumns; ++index) {
    console.line("{} = {}", letter_for(index), info(legend[index]).name);
  }
  console.line("{}\n", console.paint(Style::kDim, "ok = correct, ? = inconclusive, - = no such function"));
}

std::pair<size_t, size_t> DiffTable::changes() const {
  std::pair<size_t, size_t> counts;
  for (const Group& group : groups_) {
    for (const Row& row : group.rows) {
      const std::optional<Verdict> before = row.cells.front().verdict;
      const std::optional<Verdict> after = row.cells.back().verdict;
      counts.first += before != Verdict::kWrong && after == Verdict::kWrong ? 1U : 0U;
      counts.second += before == Verdict::kWrong && after == Verdict::kCorrect ? 1U : 0U;
    }
  }
  return counts;
}

}  // namespace unspool::cli
