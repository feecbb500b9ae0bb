#include "cli/reports/finding_text.h"

#include "emu/host/text.h"

namespace unspool::cli {

std::string display_name(const FunctionReport& function) {
  if (function.name.empty()) {
    return fmt::format("{:#x}", function.rva);
  }
  return printable(function.demangled.empty() ? function.name : function.demangled);
}

std::string place_in(const FunctionReport& function, Rva rva) {
  if (rva == function.rva) {
    return display_name(function);
  }
  const int64_t offset = int64_t{rva} - function.rva;
  // A cold part may lie megabytes away, where an offset helps nobody.
  constexpr int64_t kNear = 0x4000;
  if (function.name.empty() || offset < 0 || offset > kNear) {
    return fmt::format("{:#x} (in {})", rva, display_name(function));
  }
  return fmt::format("{}+{:#x}", display_name(function), offset);
}

std::string source_place(const SourceLine& source) {
  return fmt::format("{}:{}", printable(source.file), source.line);
}

std::string source_text(const SourceLine& source) {
  std::string text = source.text;
  std::ranges::replace(text, '\t', ' ');
  return printable(text);
}

std::string format_finding(const Console& console, std::string_view file, const Module& module,
                           const FunctionReport& function, const Finding& finding) {
  const Style style = finding.level() == Level::kError ? Style::kRed : Style::kYellow;
  const std::string origin = finding.source ? source_place(*finding.source) : printable(file);
  const std::string place = fmt::format("{}: {}:", origin, place_in(function, finding.location()));
  std::string text = fmt::format("{} {} {} [{}]\n", console.paint(Style::kBold, place),
                                 console.paint(style, fmt::format("{}:", level_name(finding.level()))),
                                 printable(finding.message), info(finding.rule).name);
  if (finding.source) {
    text += fmt::format("    {}{}\n",
                        finding.source->text.empty()
                            ? ""
                            : fmt::format("{} | {}    ", finding.source->line, source_text(*finding.source)),
                        console.paint(Style::kDim, fmt::format("(in {})", printable(file))));
  }
  const std::vector<ListingLine> lines = excerpt(module, finding);
  size_t width = 0;
  for (const ListingLine& line : lines) {
    width = std::max(width, line.note.empty() ? 0 : line.text.size());
  }
  for (const ListingLine& line : lines) {
    text += line.is_after_gap ? "    ...\n" : "";
    if (line.note.empty()) {
      text += fmt::format("    {:x}  {}\n", line.rva, line.text);
    } else {
      text += fmt::format("  {} {:x}  {:<{}}    {}\n", console.paint(style, ">"), line.rva, line.text, width,
                          console.paint(style, printable(line.note)));
    }
  }
  if (!lines.empty() && finding.rvas.size() > finding.notes.size()) {
    text += fmt::format("    and at {}\n",
                        count_of(finding.rvas.size() - finding.notes.size(), "more instruction"));
  }
  return text;
}

std::string format_advice(const Console& console, const Finding& finding,
                          std::span<const Finding* const> shown) {
  const auto found = std::ranges::find(shown, finding.advice, &Finding::advice);
  const Finding* same = found != shown.end() ? *found : nullptr;
  std::string fix;
  for (const char letter : finding.fix()) {
    fix += letter == '\n' ? "\n       " : std::string(1, letter);
  }
  if (same != nullptr && finding.advice.find('\n') != std::string::npos) {
    fix = fmt::format("the changes for [{}] mend this too", info(same->rule).name);
  }
  return fmt::format("  {} {}\n  {} {}\n", console.paint(Style::kCyan, "breaks:"), what_breaks(finding),
                     console.paint(Style::kGreen, "fix:"), fix);
}

std::string page_of(const KnownFault& fault) {
  return fmt::format("docs/bugs-found.md#{}", fault.section);
}

std::string format_known(const Console& console, const KnownFault* fault) {
  if (fault == nullptr) {
    return "";
  }
  return fmt::format("  {} this comes from {} [{}]\n  {} {}\n", console.paint(Style::kCyan, "known:"),
                     fault->origin, fault->id, console.paint(Style::kGreen, "way round:"), fault->way_round);
}

std::string describe_unused(const WaiverLine& line) {
  return fmt::format("{}:{}: matches nothing: {}", line.file, line.number, line.text);
}

std::string format_doubts(const FunctionReport& function) {
  constexpr size_t kMostRanges = 3;
  std::string text = printable(fmt::format("{}", fmt::join(function.doubts, "; ")));
  for (size_t index = 0; index < std::min(function.unreached.size(), kMostRanges); ++index) {
    const Range range = function.unreached[index];
    text += fmt::format("{} {:#x}-{:#x}", index == 0 ? "; not reached:" : ",", range.begin, range.end);
  }
  if (function.unreached.size() > kMostRanges) {
    text += fmt::format(" and {} more", function.unreached.size() - kMostRanges);
  }
  return text;
}

}  // namespace unspool::cli
