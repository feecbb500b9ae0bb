#include "cli/reports/explanation.h"

#include "cli/reports/finding_text.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

std::string restored_registers(const Observation& seen) {
  std::string text;
  for (const SavedValue& value : seen.unwound_slots) {
    text += value.name == "rip" ? "" : fmt::format(" {}=[{}]", value.name, value.position);
  }
  return text;
}

/// The handler that the unwinder returns, and its establisher frame. Empty if it returns none.
std::string delivery_of(const Observation* seen) {
  return seen != nullptr && seen->handler ? fmt::format("{:x}({})", *seen->handler, seen->establisher_frame)
                                          : "";
}

std::string format_listing(const Console& console, const Module& module, const FunctionReport& function) {
  constexpr size_t kWidestText = 44;
  const std::vector<ListingLine> lines = full_listing(module, function);
  size_t width = std::string_view("instruction").size();
  constexpr std::string_view kDeliveryTitle = "handler(frame)";
  // Only a function with a handler has that column.
  size_t delivery_width = 0;
  for (const ListingLine& line : lines) {
    width = std::max(width, std::min(line.text.size(), kWidestText));
    if (const size_t size = delivery_of(line.observation).size(); size != 0) {
      delivery_width = std::max({delivery_width, size + 2, kDeliveryTitle.size() + 2});
    }
  }
  const std::string heading =
      fmt::format("  {:>8}  {:<{}}  {:<6}  {:<{}}{:<12}  {:<12} {}\n", "rva", "instruction", width, "region",
                  delivery_width != 0 ? kDeliveryTitle : "", delivery_width, "caller's RSP", "unwound RSP",
                  "restored from");
  std::string text = console.paint(Style::kDim, lines.empty() ? "" : heading);
  std::string previous;
  for (const ListingLine& line : lines) {
    text += line.is_after_gap ? "       ...\n" : "";
    if (line.observation == nullptr) {
      text += fmt::format("? {:>8x}  {:<{}}  {}\n", line.rva, line.text, width,
                          console.paint(Style::kYellow, "not reached"));
      continue;
    }
    const Observation& seen = *line.observation;
    const std::string restored = restored_registers(seen);
    // The same list on every line of the body would hide the lines where it changes.
    const std::string_view shown =
        restored == previous && !restored.empty() ? std::string_view(" \"") : restored;
    text += fmt::format("{} {:>8x}  {:<{}}  {:<6}  {:<{}}{:<12}  {:<{}}{}\n",
                        line.note.empty() ? " " : console.paint(Style::kRed, ">"), line.rva, line.text, width,
                        region_name(seen.region), delivery_of(&seen), delivery_width, seen.true_rsp,
                        seen.unwound_rsp, shown.empty() ? 1 : 12, shown);
    if (!line.note.empty()) {
      text += fmt::format("{:12}{}\n", "", console.paint(Style::kRed, "^ " + printable(line.note)));
    }
    previous = restored;
  }
  return text;
}

std::string format_path(const Console& console, const FunctionReport& function, const Finding& finding) {
  if (finding.notes.empty()) {
    return "";
  }
  const bool is_cut = finding.path.size() == kMostTurns;
  std::string text = fmt::format(
      "  {} {}\n", console.paint(Style::kCyan, "path:"),
      is_cut ? fmt::format("its last {} turns", kMostTurns) : fmt::format("enters at {:x}", function.rva));
  for (const Turn& turn : finding.path) {
    text += fmt::format("    {:x} -> {:x}  {}\n", turn.from, turn.to, describe(turn.kind));
  }
  return text + fmt::format("    runs on to {:x}\n", finding.location());
}

}  // namespace

std::string format_explanation(const Console& console, std::string_view file, const Module& module,
                               const FunctionReport& function, const KnownFaults* known) {
  std::string text = fmt::format(
      "{}: {} at {:#x}: {}{}{}\n", printable(file), console.paint(Style::kBold, display_name(function)),
      function.rva, verdict_name(function.verdict), function.has_table ? "" : ", with no table entry",
      function.convention == Convention::kWindows ? "" : ", held to RIP, RSP and RBP only");
  text += format_listing(console, module, function);
  for (const Finding& finding : function.findings) {
    text += "\n" + format_finding(console, file, module, function, finding) +
            format_path(console, function, finding) + format_advice(console, finding) +
            format_known(console, known != nullptr ? known->find(function, finding) : nullptr);
  }
  if (!function.doubts.empty()) {
    text += fmt::format("\n{} {}\n", console.paint(Style::kYellow, "in doubt:"), format_doubts(function));
  }
  return text;
}

}  // namespace unspool::cli
