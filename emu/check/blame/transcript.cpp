#include "emu/check/blame/transcript.h"

namespace unspool {

void Transcript::settle() {
  std::ranges::stable_sort(misses, {}, [](const Miss& miss) {
    return std::tuple(miss.rva, miss.aspect, -static_cast<int>(miss.impact));
  });
  misses.erase(std::ranges::unique(misses, {}, &Miss::rva).begin(), misses.end());
  std::ranges::sort(others, {}, [](const Reply& reply) {
    return std::tuple(reply.rva, -reply.right, !reply.is_return_address);
  });
  others.erase(std::ranges::unique(others, {}, &Reply::rva).begin(), others.end());
  std::erase_if(others, [this](const Reply& reply) {
    return std::ranges::binary_search(misses, reply.rva, {}, &Miss::rva);
  });
}

bool Transcript::has_verdicts() const {
  return !misses.empty() || std::ranges::any_of(others, [](const Reply& reply) { return reply.right != 0; });
}

void add_miss(const Miss& miss, Finding& finding) {
  if (finding.rvas.empty()) {
    finding.rule = miss.rule;
    finding.message = miss.rule == Rule::kUnwinderMismatch
                          ? "the tables are right, and the unwinder under test is wrong"
                          : "the unwinder under test fails";
    finding.lead = miss.lead;
  }
  finding.rvas.push_back(miss.rva);
  finding.registers |= miss.registers;
  finding.impact = std::max(finding.impact, miss.impact);
  const bool continues_notes =
      finding.notes.empty() || (!miss.lead.empty() && finding.notes.back().rva == miss.lead.back());
  if (continues_notes && finding.notes.size() < kMostNotes) {
    finding.notes.push_back({miss.rva, miss.difference});
  }
}

}  // namespace unspool
