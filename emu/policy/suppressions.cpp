#include "emu/policy/suppressions.h"

#include <fmt/format.h>
#include <fnmatch.h>

#include "emu/host/text.h"

namespace unspool {
namespace {

/// Mangled names hold brackets and question marks, so the text itself always matches.
bool matches_pattern(const std::string& pattern, std::string_view text) {
  return pattern == text || fnmatch(pattern.c_str(), std::string(text).c_str(), FNM_NOESCAPE) == 0;
}

bool matches_function(const std::string& pattern, const FunctionReport& function) {
  return (to_lower(pattern).starts_with("0x") && parse_number(pattern) == function.rva) ||
         matches_pattern(pattern, function.name) ||
         (!function.demangled.empty() && matches_pattern(pattern, function.demangled));
}

/// All that a suppression may call an input: its path or any end of that, with and without the member, and
/// likewise the member's.
std::vector<std::string> names_for(std::string_view input) {
  std::vector<std::string> names = {plain_path(input)};
  for (FileName file(input); !file.path().empty(); file = FileName(file.member())) {
    for (size_t start = 0; start <= file.path().size() - file.base().size(); ++start) {
      if (start == 0 || file.path()[start - 1] == '/') {
        names.push_back(file.path().substr(start));
        names.push_back(file.text().substr(start));
      }
    }
  }
  return names;
}

std::string spelling_of(const Word& word, std::string_view line) {
  const std::string_view rest = line.substr(word.column);
  return word.is_quoted ? std::string(rest.substr(0, rest.find('"'))) : word.text;
}

std::string to_file_pattern(std::string_view word) {
  const std::string pattern = plain_path(word);
  return pattern.substr(pattern.starts_with("./") ? 2 : 0);
}

}  // namespace

Result<void> Suppressions::read(const std::string& name, Bytes file) {
  return for_each_line(file, [&](const std::vector<Word>& words, std::string_view line) -> Result<void> {
    if (words.size() > 3) {
      return words[3].error(
          "a suppression is RULE [FUNCTION [FILE]]: put a name with blanks in double quotes");
    }
    Suppression suppression{{name, words[0].line, words[0].text},
                            to_lower(words[0].text),
                            words.size() > 1 ? words[1].text : "*",
                            {"*", "*"}};
    if (words.size() > 2) {
      suppression.files = {to_file_pattern(words[2].text), to_file_pattern(spelling_of(words[2], line))};
    }
    const auto is_meant = [&](const RuleInfo& rule) { return matches_pattern(suppression.rule, rule.name); };
    if (suppression.rule != kInconclusiveRule && std::ranges::none_of(all_rules(), is_meant)) {
      return words[0].error(fmt::format("there is no rule named {}", to_word(words[0].text.substr(0, 60))));
    }
    for (const Word& word : std::span(words).subspan(1)) {
      suppression.line.text += " " + spelling_of(word, line);
    }
    suppressions_.push_back(std::move(suppression));
    return {};
  });
}

void Suppressions::waive(const Docket& docket) {
  const std::vector<std::string> names = names_for(docket.file);
  for (Suppression& suppression : suppressions_) {
    const bool is_for_file = std::ranges::any_of(names, [&](const std::string& name) {
      return matches_pattern(suppression.files[0], name) || matches_pattern(suppression.files[1], name);
    });
    for (const Objection& objection :
         is_for_file ? std::span(docket.objections) : std::span<const Objection>()) {
      if (matches_pattern(suppression.rule, objection.rule) &&
          matches_function(suppression.function, *objection.function)) {
        *objection.waiver = Waiver::kSuppression;
        suppression.is_used = true;
      }
    }
  }
}

std::vector<WaiverLine> Suppressions::unused() const {
  std::vector<WaiverLine> lines;
  for (const Suppression& suppression : suppressions_) {
    if (!suppression.is_used) {
      lines.push_back(suppression.line);
    }
  }
  return lines;
}

}  // namespace unspool
