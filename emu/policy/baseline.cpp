// Reading and writing baselines. baseline_matching.cpp applies them.
#include "emu/policy/baseline.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "emu/host/text.h"
#include "emu/policy/fingerprint.h"

namespace unspool {
namespace {

constexpr std::string_view kCodeMark = "code=";

/// From "code=RANK/KIND/SKETCH". The first release left the rest of a line to the reader, so whatever else
/// stands there is no error.
void read_code(std::string_view word, Baseline::Entry& entry) {
  const size_t first = word.find('/');
  const size_t last = word.rfind('/');
  if (word.starts_with(kCodeMark) && first != last) {
    entry.rank = parse_number(word.substr(kCodeMark.size(), first - kCodeMark.size())).value_or(0);
    entry.kind = word.substr(first + 1, last - first - 1);
    entry.sketch = Sketch::parse(word.substr(last + 1));
  }
}

void read_impact(std::string_view word, Baseline::Entry& entry) {
  for (const Impact impact :
       {Impact::kNothingSeen, Impact::kSampling, Impact::kFaults, Impact::kExceptions}) {
    if (entry.sketch && word == fmt::format("breaks={}", impact_name(impact))) {
      entry.impact = impact;
    }
  }
}

Baseline::Entry read_entry(const std::string& name, const std::vector<Word>& words) {
  const auto word = [&](size_t index) { return index < words.size() ? words[index].text : ""; };
  Baseline::Entry entry{.line = {name, words[0].line, words[0].text},
                        .fingerprint = to_lower(word(0)),
                        .rule = to_lower(word(1)),
                        .function = word(2) == "-" ? "" : word(2),
                        .file = FileName(word(3))};
  for (size_t index = 1; index < std::min<size_t>(words.size(), 4); ++index) {
    entry.line.text += " " + word(index);
  }
  read_code(to_lower(word(4)), entry);
  read_impact(to_lower(word(5)), entry);
  return entry;
}

}  // namespace

std::string kind_of_message(std::string_view message) {
  std::string words;
  for (size_t at = 0; at < message.size(); ++at) {
    words += message[at];
    if (words.ends_with("0x")) {
      at = std::min(message.find_first_not_of("0123456789abcdef", at + 1), message.size()) - 1;
    }
  }
  return fingerprint(words, "kind").substr(12);
}

Result<void> Baseline::read(const std::string& name, Bytes file) {
  bool has_header = false;
  const Result<void> read =
      for_each_line(file, [&](const std::vector<Word>& words, std::string_view /*line*/) -> Result<void> {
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
        add(read_entry(name, words));
        return {};
      });
  return read && !has_header ? fail("1:1: a baseline starts with `unspool-baseline 1`") : read;
}

void Baseline::add(Entry entry) {
  by_fingerprint_.emplace(entry.fingerprint, entries_.size());
  if (entry.sketch) {
    by_kind_.emplace(std::pair(entry.rule, entry.kind), entries_.size());
  }
  entries_.push_back(std::move(entry));
}

void Baseline::record(const Docket& docket) {
  std::map<std::string_view, uint64_t> counts;
  std::vector<uint64_t> ranks;
  ranks.reserve(docket.report.functions.size());
  for (const FunctionReport& function : docket.report.functions) {
    ranks.push_back(function.name.empty() ? 0 : ++counts[without_build_hash(function.name)]);
  }
  decoder_.trim();
  const FileName file(docket.file);
  for (const Objection& objection : docket.objections) {
    const FunctionReport& function = *objection.function;
    if (*objection.waiver == Waiver::kNone || *objection.waiver == Waiver::kBaseline) {
      add({.line = {std::string(docket.file), function.rva, function.demangled},
           .fingerprint = objection.fingerprint,
           .rule = std::string(objection.rule),
           .function = function.name,
           .file = file,
           .sketch = Sketch(docket.module, function, decoder_),
           .rank = ranks[static_cast<size_t>(&function - docket.report.functions.data())],
           .kind = kind_of_message(objection.message),
           .impact = objection.impact});
    }
  }
}

std::string Baseline::text() const {
  std::vector<std::string> lines;
  lines.reserve(entries_.size());
  for (const Entry& entry : entries_) {
    lines.push_back(fmt::format("{}  {}  {}  {}  {}{}/{}/{}  breaks={}\n", entry.fingerprint, entry.rule,
                                entry.function.empty() ? "-" : to_word(entry.function),
                                to_word(entry.file.text()), kCodeMark, entry.rank, entry.kind,
                                entry.sketch.value_or(Sketch()).text(), impact_name(entry.impact)));
  }
  // Sorted, so that a relink does not reorder a file that is under version control.
  std::ranges::sort(lines);
  return fmt::format(
      "unspool-baseline 1\n; fingerprint, rule, function, file, a sketch of the code, and the impact\n{}",
      fmt::join(lines, ""));
}

}  // namespace unspool
