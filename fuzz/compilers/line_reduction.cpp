#include "fuzz/compilers/line_reduction.h"

#include <algorithm>
#include <ranges>
#include <set>
#include <span>

#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

/// A line that has been removed is empty, so that the others keep their places.
using Lines = std::vector<std::string>;

std::string_view trimmed(std::string_view line) {
  line.remove_prefix(std::min(line.find_first_not_of(' '), line.size()));
  return line.substr(0, line.find_last_not_of(' ') + 1);
}

ptrdiff_t opened_by(std::string_view line) {
  return std::ranges::count(line, '{') - std::ranges::count(line, '}');
}

/// Settles the #ifdefs, and puts on one line what opens a block, or goes on from one to the next.
Lines normalised(std::string_view text, const LineReduction& how) {
  Lines lines;
  bool is_active = true;
  for (const std::string_view whole : split_lines(text)) {
    const std::string_view line = trimmed(whole);
    if (line.starts_with("#ifdef") || line == "#else" || line == "#endif") {
      const bool is_defined = line.ends_with("_MSC_VER") ? how.is_msvc : how.is_clang;
      is_active = line == "#endif" || (line == "#else" ? !is_active : is_defined);
      continue;
    }
    if (!is_active || line.empty()) {
      continue;
    }
    const std::string_view last = lines.empty() ? ";" : std::string_view(lines.back());
    const bool is_unfinished = std::string_view(";{}").find(last.back()) == std::string_view::npos &&
                               !last.starts_with('#') && !contains(last, "//");
    if (is_unfinished || line.starts_with("else") || line.starts_with("__except") ||
        line.starts_with("__finally")) {
      lines.back() += " " + std::string(line);
    } else {
      lines.emplace_back(line);
    }
  }
  return lines;
}

std::string joined(const Lines& lines) {
  std::string text;
  ptrdiff_t depth = 0;
  for (const std::string& line : lines) {
    const auto indent = static_cast<size_t>(std::max<ptrdiff_t>(depth - (line.starts_with('}') ? 1 : 0), 0));
    text += line.empty() ? "" : std::string(2 * indent, ' ') + line + '\n';
    depth += opened_by(line);
  }
  return text;
}

/// A statement or a declaration, with its blocks: from its first line to its last.
struct Item {
  size_t first;
  size_t last;
};

std::vector<Item> items_in(const Lines& lines, size_t begin, size_t end) {
  std::vector<Item> items;
  for (size_t at = begin; at < end; ++at) {
    const size_t first = at;
    for (ptrdiff_t depth = opened_by(lines[at]); depth > 0 && at + 1 < end;) {
      depth += opened_by(lines[++at]);
    }
    if (!lines[first].empty() && !lines[first].starts_with('}')) {
      items.push_back({first, at});
    }
  }
  return items;
}

/// The names in a line, in their order.
std::vector<std::string_view> names_in(std::string_view line) {
  constexpr std::string_view kLetters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_0123456789";
  std::vector<std::string_view> names;
  for (size_t start = line.find_first_of(kLetters); start != std::string_view::npos;) {
    const size_t end = line.find_first_not_of(kLetters, start);
    names.push_back(line.substr(start, end - start));
    start = line.find_first_of(kLetters, end);
  }
  return names;
}

/// What a line at the top declares: its first name that is no keyword or type of the generators.
std::string_view declared_by(std::string_view line) {
  static const std::set<std::string_view> kOthers = {
      "typedef", "extern",   "static", "struct", "template", "class",  "F",    "volatile",
      "const",   "unsigned", "long",   "int",    "float",    "double", "void", "C"};
  const size_t attributes = line.rfind(")) ", line.rfind('('));
  const bool leads = line.starts_with("__attribute__") && attributes != std::string_view::npos;
  for (const std::string_view name : names_in(line.substr(leads ? attributes : 0))) {
    if (!kOthers.contains(name) && (name != "word" || line.starts_with("typedef"))) {
      return name;
    }
  }
  return "";
}

class LineReducer {
 public:
  LineReducer(const std::string& text, const LineReduction& how)
      : how_(how), best_(text), lines_(normalised(text, how)) {}

  std::string run() && {
    std::vector<Item> others = functions();
    const std::vector<std::string_view> suspects = names_in(how_.suspect);
    std::erase_if(others, [&](Item function) {
      const std::string_view name = declared_by(lines_[function.first]);
      return std::ranges::any_of(suspects, [&](std::string_view word) {
        return word == name || (word.starts_with("_Z") && contains(word, name));
      });
    });
    remove(others, true, false);
    for (std::string before; before != best_;) {
      before = best_;
      drop_unused_declarations();
      remove(functions(), true, true);
    }
    remove(items_in(lines_, 0, lines_.size()), false, false);
    return std::move(best_);
  }

 private:
  std::vector<Item> functions() const {
    std::vector<Item> items = items_in(lines_, 0, lines_.size());
    std::erase_if(items,
                  [&](Item item) { return item.first == item.last || !contains(lines_[item.first], "("); });
    return items;
  }

  bool attempt(Lines candidate) {
    std::string text = joined(candidate);
    if (text != best_ && (!tried_.insert(text).second || !how_.still_fails(text))) {
      return false;
    }
    best_ = std::move(text);
    lines_ = std::move(candidate);
    return true;
  }

  static void clear(Lines& lines, size_t first, size_t last) {
    std::fill(lines.begin() + static_cast<ptrdiff_t>(first), lines.begin() + static_cast<ptrdiff_t>(last + 1),
              "");
  }

  void drop_unused_declarations() {
    Lines candidate = lines_;
    const std::vector<Item> items = items_in(candidate, 0, candidate.size());
    std::set<std::string, std::less<>> used;
    // Backwards, since a name is only used after its declaration.
    for (const Item& item : std::views::reverse(items)) {
      const bool has_plain_name =
          !candidate[item.first].starts_with('#') && !contains(candidate[item.first], "typedef struct");
      if (item.first == item.last && has_plain_name && !used.contains(declared_by(candidate[item.first]))) {
        candidate[item.first].clear();
      }
      for (size_t at = item.first; at <= item.last; ++at) {
        for (const std::string_view name : names_in(candidate[at])) {
          used.emplace(name);
        }
      }
    }
    attempt(std::move(candidate));
  }

  /// All of them, or else each half, and so on. A function leaves its declaration behind.
  void remove(std::span<const Item> items, bool are_functions, bool goes_inside) {
    Lines candidate = lines_;
    for (const Item& item : items) {
      const std::string head = candidate[item.first];
      clear(candidate, item.first, item.last);
      candidate[item.first] = are_functions ? head.substr(0, head.rfind(')') + 1) + ';' : "";
    }
    if (items.empty() || attempt(std::move(candidate))) {
      return;
    }
    if (items.size() > 1) {
      remove(items.subspan(items.size() / 2), are_functions, goes_inside);
      remove(items.first(items.size() / 2), are_functions, goes_inside);
    } else if (goes_inside && items[0].first != items[0].last) {
      reduce_inside(items[0], are_functions);
    }
  }

  /// An item may have several blocks, as `try` has. Each is tried in the item's place.
  void reduce_inside(Item item, bool is_function) {
    std::vector<size_t> borders = {item.first};
    ptrdiff_t depth = 0;
    for (size_t at = item.first + 1; at < item.last; depth += opened_by(lines_[at++])) {
      if (depth == 0 && lines_[at].starts_with('}')) {
        borders.push_back(at);
      }
    }
    borders.push_back(item.last);
    for (size_t block = 0; !is_function && block + 1 < borders.size(); ++block) {
      Lines candidate = lines_;
      clear(candidate, item.first, borders[block]);
      clear(candidate, borders[block + 1], item.last);
      if (attempt(std::move(candidate))) {
        break;
      }
    }
    for (size_t block = borders.size() - 1; block-- > 0;) {
      std::vector<Item> items = items_in(lines_, borders[block] + 1, borders[block + 1]);
      // In C++, a function that lacks its last `return` is undefined.
      if (is_function && !items.empty() && lines_[items.back().first].starts_with("return")) {
        items.pop_back();
      }
      remove(items, false, true);
    }
  }

  const LineReduction& how_;
  std::string best_;
  Lines lines_;
  std::set<std::string> tried_;
};

}  // namespace

std::string reduce_lines(const std::string& text, const LineReduction& how) {
  return LineReducer(text, how).run();
}

}  // namespace unspool
