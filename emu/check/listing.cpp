#include "emu/check/listing.h"

#include <map>

#include "emu/machine/decoder.h"

namespace unspool {
namespace {

class Lister {
 public:
  explicit Lister(const Module& module) : module_(module) {}

  void add(Rva rva, std::string note, const Observation* observation = nullptr) {
    const Bytes code = module_.bytes_at(rva);
    const Disassembly instruction = disassemble(code, rva);
    const bool is_after_gap = !lines_.empty() && rva != next_;
    lines_.push_back({rva, code.empty() ? "(end of the code)" : listed_text(code, rva), std::move(note),
                      is_after_gap, observation});
    next_ = rva + instruction.length;
  }

  Rva next() const { return next_; }
  std::vector<ListingLine> take() && { return std::move(lines_); }

 private:
  const Module& module_;
  std::vector<ListingLine> lines_;
  Rva next_ = 0;
};

}  // namespace

std::string listed_text(Bytes code, Rva rva) {
  std::string text = disassemble(code, rva).text;
  const size_t after_bnd = text.starts_with("bnd ") ? 1 : 0;
  const auto prefix = field<uint8_t>(code, after_bnd);
  const auto opcode = field<uint8_t>(code, after_bnd + 1);
  const bool is_return = opcode == 0xc2 || opcode == 0xc3;
  const bool is_indirect_jump = opcode == 0xff && (field<uint8_t>(code, after_bnd + 2) & 0x38U) == 0x20;
  if (prefix == 0xf3 && is_return) {
    text.insert(4 * after_bnd, "rep ");
  } else if ((prefix & 0xf8U) == 0x48 && (is_return || is_indirect_jump)) {
    text.insert(4 * after_bnd, "rex.w ");
  }
  return text;
}

std::vector<ListingLine> excerpt(const Module& module, const Finding& finding) {
  if (finding.notes.empty()) {
    return {};
  }
  Lister lister(module);
  for (const Rva rva : finding.lead) {
    lister.add(rva, "");
  }
  for (const Note& note : finding.notes) {
    lister.add(note.rva, note.text);
  }
  const Rva last = finding.notes.back().rva;
  if (outline(module.bytes_at(last)).runs_on && !std::ranges::binary_search(finding.rvas, lister.next())) {
    lister.add(lister.next(), "");
  }
  return std::move(lister).take();
}

std::vector<ListingLine> full_listing(const Module& module, const FunctionReport& function) {
  std::map<Rva, const Observation*> places;
  for (const Observation& observation : function.observations) {
    places.emplace(observation.rva, &observation);
  }
  std::vector<Range> unreached = function.unreached;
  unreached.insert(unreached.end(), function.dead.begin(), function.dead.end());
  for (const Range range : unreached) {
    for (Rva rva = range.begin; range.contains(rva) && module.is_code(rva);
         rva += disassemble(module.bytes_at(rva), rva).length) {
      places.emplace(rva, nullptr);
    }
  }
  Lister lister(module);
  for (const auto& [rva, observation] : places) {
    lister.add(rva, observation != nullptr ? observation->difference : "", observation);
  }
  return std::move(lister).take();
}

}  // namespace unspool
