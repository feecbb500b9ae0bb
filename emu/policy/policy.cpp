#include "emu/policy/policy.h"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <fnmatch.h>

#include "emu/host/text.h"
#include "emu/policy/fingerprint.h"

namespace unspool {
namespace {

/// Stands in for a rule's name, to waive a function's doubts.
constexpr std::string_view kInconclusive = "inconclusive";

/// Mangled names hold brackets and question marks, so the text itself always matches.
bool matches_pattern(const std::string& pattern, std::string_view text) {
  return pattern == text || fnmatch(pattern.c_str(), std::string(text).c_str(), FNM_NOESCAPE) == 0;
}

std::string_view base_name(std::string_view path) {
  return path.substr(path.rfind('/', path.find('(')) + 1);
}

template <class ReadLine>
Result<void> for_each_line(Bytes file, ReadLine read_line) {
  const std::string text = decode_text(file);
  WordReader reader(text);
  Result<std::vector<Word>> words = reader.next_line();
  for (; words && !words->empty(); words = reader.next_line()) {
    if (const Result<void> read = read_line(*words); !read) {
      return read;
    }
  }
  return words ? Result<void>() : fail(words.error());
}

}  // namespace

bool Policy::Suppression::matches(std::string_view rule_name, std::string_view path,
                                  const FunctionReport& report) const {
  const bool is_address = to_lower(function).starts_with("0x") && parse_number(function) == report.rva;
  return matches_pattern(rule, rule_name) &&
         (is_address || matches_pattern(function, report.name) ||
          (!report.demangled.empty() && matches_pattern(function, report.demangled))) &&
         (matches_pattern(file, to_lower(path)) || matches_pattern(file, to_lower(base_name(path))));
}

Result<void> Policy::add_suppressions(Bytes file) {
  return for_each_line(file, [this](const std::vector<Word>& words) -> Result<void> {
    if (words.size() > 3) {
      return words[3].error(
          "a suppression is RULE [FUNCTION [FILE]]: put a name with blanks in double quotes");
    }
    const Suppression suppression{to_lower(words[0].text), words.size() > 1 ? words[1].text : "*",
                                  words.size() > 2 ? to_lower(words[2].text) : "*"};
    const auto is_meant = [&](const RuleInfo& rule) { return matches_pattern(suppression.rule, rule.name); };
    if (suppression.rule != kInconclusive && std::ranges::none_of(all_rules(), is_meant)) {
      return words[0].error(fmt::format("there is no rule named {}", to_word(words[0].text.substr(0, 60))));
    }
    suppressions_.push_back(suppression);
    return {};
  });
}

Result<void> Policy::add_baseline(Bytes file) {
  bool has_header = false;
  const Result<void> read = for_each_line(file, [&](const std::vector<Word>& words) -> Result<void> {
    // Baselines may be joined with `cat`, so the header may come again.
    if (words[0].is("unspool-baseline")) {
      has_header = true;
      return words.size() == 2 && words[1].is("1")
                 ? Result<void>()
                 : words.back().error("this release reads version 1 of the baseline format");
    }
    if (!has_header || words[0].text.size() != 16 || !parse_number("0x" + words[0].text)) {
      return words[0].error(has_header ? "expected a fingerprint of 16 hexadecimal digits"
                                       : "a baseline starts with `unspool-baseline 1`");
    }
    ++baseline_[to_lower(words[0].text)];
    return {};
  });
  return read && !has_header ? fail("1:1: a baseline starts with `unspool-baseline 1`") : read;
}

Waiver Policy::waive(std::string_view rule, const std::string& print, std::string_view file,
                     const FunctionReport& function, Allowance& used) {
  if (std::ranges::any_of(suppressions_, [&](const Suppression& suppression) {
        return suppression.matches(rule, file, function);
      })) {
    return Waiver::kSuppression;
  }
  seen_.push_back(fmt::format("{}  {}  {}  {}", print, rule,
                              function.name.empty() ? "-" : to_word(function.name),
                              to_word(base_name(file))));
  const auto allowed = baseline_.find(print);
  return allowed != baseline_.end() && used[print]++ < allowed->second ? Waiver::kBaseline : Waiver::kNone;
}

bool Policy::apply(std::string_view file, const Module& module, ModuleReport& report) {
  bool fails = false;
  Allowance used;
  for (FunctionReport& function : report.functions) {
    if (function.findings.empty() && function.verdict == Verdict::kCorrect) {
      continue;
    }
    const std::string identity = identity_of(module, function);
    for (Finding& finding : function.findings) {
      finding.fingerprint = fingerprint(identity, info(finding.rule).name);
      finding.waiver = waive(info(finding.rule).name, finding.fingerprint, file, function, used);
      fails = fails ||
              (finding.waiver == Waiver::kNone && (finding.level() == Level::kError || fails_on_warnings));
    }
    if (function.verdict == Verdict::kInconclusive) {
      // It stands for all the code of a file in which no function was found, and that is never a pass.
      const bool has_checked_nothing = report.instructions == 0 && !function.has_table;
      function.doubt_waiver =
          waive(kInconclusive, fingerprint(identity, kInconclusive), file, function, used);
      fails =
          fails || (function.doubt_waiver == Waiver::kNone && (fails_on_inconclusive || has_checked_nothing));
    }
  }
  return fails;
}

std::string Policy::baseline() const {
  // Sorted, so that a relink does not reorder a file that is under version control.
  std::vector<std::string> lines = seen_;
  std::ranges::sort(lines);
  return fmt::format("unspool-baseline 1\n; fingerprint, and for the reader: rule, function, file\n{}{}",
                     fmt::join(lines, "\n"), lines.empty() ? "" : "\n");
}

}  // namespace unspool
