#include "emu/policy/sketch.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "emu/host/text.h"
#include "emu/policy/fingerprint.h"

namespace unspool {
namespace {

constexpr size_t kSketchSize = 20;
constexpr size_t kDigitsOfHash = 4;

/// Without what a linker may change.
uint16_t hash_of_instruction(Bytes code, const Instruction& instruction) {
  constexpr size_t kLengthWithAddress = 10;
  size_t length = instruction.length;
  if (instruction.form->is_direct) {
    length -= length > sizeof(int32_t) ? sizeof(int32_t) : 1;
  } else if (instruction.form->memory.rip_relative || length == kLengthWithAddress) {
    length = outline(code).opcode_length;
  }
  // The upper bits of the hash hardly depend on the last byte.
  return static_cast<uint16_t>((hash_of_text(as_text(head(code, length))) * 0x9e3779b97f4a7c15) >> 48U);
}

}  // namespace

Sketch::Sketch(const Module& module, const FunctionReport& function, Decoder& decoder) {
  const bool has_ends = !function.parts.empty();
  for (const Range part : has_ends ? function.parts : std::vector<Range>{{function.rva, kNoRva}}) {
    // With no entry, its length in instructions is all that is known.
    uint32_t rest = has_ends ? UINT32_MAX : function.instructions;
    for (Rva rva = part.begin; part.contains(rva) && module.is_code(rva) && rest != 0; --rest) {
      const Instruction instruction = decoder.decode(module, rva);
      if (instruction.form == nullptr) {
        break;
      }
      // Prologs and epilogs are alike in functions that have nothing else in common.
      const bool is_of_frame = instruction.writes(kRsp) && !instruction.flows(Flow::kCall);
      if (!is_of_frame && !instruction.is_nop() && !instruction.flows(Flow::kBreakpoint)) {
        hashes_.push_back(hash_of_instruction(module.bytes_at(rva), instruction));
      }
      rva = instruction.next();
    }
  }
  std::ranges::sort(hashes_);
  hashes_.erase(std::unique(hashes_.begin(), hashes_.end()), hashes_.end());
  hashes_.resize(std::min(hashes_.size(), kSketchSize));
  hashes_.shrink_to_fit();
}

std::optional<Sketch> Sketch::parse(std::string_view digits) {
  Sketch sketch;
  for (; !digits.empty(); digits.remove_prefix(kDigitsOfHash)) {
    const std::optional<uint64_t> hash = parse_number(fmt::format("0x{}", digits.substr(0, kDigitsOfHash)));
    if (!hash || digits.size() < kDigitsOfHash || sketch.hashes_.size() == kSketchSize) {
      return std::nullopt;
    }
    sketch.hashes_.push_back(static_cast<uint16_t>(*hash));
  }
  return sketch;
}

std::string Sketch::text() const {
  return fmt::format("{:04x}", fmt::join(hashes_, ""));
}

Sketch::Overlap Sketch::overlap(const Sketch& other) const {
  // A full sketch says nothing of the hashes above its last.
  const auto reach_of = [](const Sketch& sketch) {
    return sketch.hashes_.size() == kSketchSize ? sketch.hashes_.back() : uint16_t{UINT16_MAX};
  };
  const uint16_t reach = std::min(reach_of(*this), reach_of(other));
  Overlap counts;
  auto theirs = other.hashes_.begin();
  for (const uint16_t hash : hashes_) {
    while (theirs != other.hashes_.end() && *theirs < hash) {
      ++theirs;
    }
    counts.own += hash <= reach ? 1U : 0U;
    counts.both += theirs != other.hashes_.end() && *theirs == hash ? 1U : 0U;
  }
  counts.others =
      static_cast<unsigned>(std::ranges::upper_bound(other.hashes_, reach) - other.hashes_.begin());
  return counts;
}

double Sketch::likeness(const Sketch& other) const {
  const auto [both, own, others] = overlap(other);
  return own + others == 0 ? static_cast<double>(*this == other)
                           : static_cast<double>(both) / (own + others - both);
}

bool Sketch::resembles(const Sketch& other) const {
  constexpr unsigned kFewHashes = 3;
  const auto [both, own, others] = overlap(other);
  // An edit that only adds, or only removes, may change the size a great deal.
  const bool holds_the_other = both >= kFewHashes && 5 * both >= 4 * std::min(own, others);
  return *this == other || holds_the_other || likeness(other) >= 0.5;
}

}  // namespace unspool
