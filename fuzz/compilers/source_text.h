// Writing and taking apart the text of programs.
#pragma once

#include <fmt/format.h>

#include <vector>

namespace unspool {

inline bool contains(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

inline void replace_all(std::string& text, std::string_view from, std::string_view to) {
  for (size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
}

/// Without their ends.
inline std::vector<std::string_view> split_lines(std::string_view text) {
  std::vector<std::string_view> lines;
  while (!text.empty()) {
    lines.push_back(text.substr(0, text.find('\n')));
    text.remove_prefix(std::min(lines.back().size() + 1, text.size()));
  }
  return lines;
}

/// Leaves only the last name of each path in the text.
inline std::string without_paths(std::string_view text) {
  constexpr std::string_view kEnds = " \t\n'\"`:;,()";
  std::string result;
  for (size_t at = 0; at < text.size();) {
    const std::string_view word = text.substr(at, std::max<size_t>(text.find_first_of(kEnds, at) - at, 1));
    // As in --sysroot=PATH and -IPATH.
    const size_t start = word.starts_with('-') ? std::max<size_t>(word.find('=') + 1, 2) : 0;
    const size_t slash = word.substr(0, word.find_last_not_of('/')).rfind('/');
    const bool is_path = slash != std::string_view::npos && slash >= start && !word.starts_with("//") &&
                         (word[start] == '/' || word[start] == '.' || word[start] == '~');
    result += is_path ? fmt::format("{}{}", word.substr(0, start), word.substr(slash + 1)) : word;
    at += word.size();
  }
  return result;
}

/// Adds lines of C to a text, and indents them by their braces.
class SourceWriter {
 protected:
  explicit SourceWriter(std::string& text) : text_(text) {}

  template <class... Args>
  void line(fmt::format_string<Args...> format, Args&&... args) {
    const std::string text = fmt::format(format, std::forward<Args>(args)...);
    depth_ -= text.starts_with('}') ? 1U : 0U;
    text_ += std::string(text.starts_with('#') ? 0 : 2 * depth_, ' ') + text + '\n';
    depth_ += text.ends_with('{') ? 1U : 0U;
  }

  size_t depth() const { return depth_; }

 private:
  std::string& text_;
  size_t depth_ = 0;
};

}  // namespace unspool
