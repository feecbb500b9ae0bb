#include "emu/repair/advice/entrances.h"

namespace unspool::repair {

Entrances::Entrances(const FunctionIndex& index, std::span<const Territory> territories) : index_(index) {
  for (const Territory& territory : territories) {
    ranges_.insert(ranges_.end(), territory.ranges.begin(), territory.ranges.end());
  }
  std::ranges::sort(ranges_);
}

/// Those with bytes that would be a call or a jump into a territory, if an instruction starts there.
void Entrances::add_far_pieces(const Section& section, std::vector<Range>& pieces) const {
  const auto add_if_it_enters = [&](size_t field_at) {
    const auto rva = static_cast<Rva>(section.range.begin + field_at);
    const Rva target = rva + 4 + field<Rva>(section.data, field_at);
    const auto after = std::ranges::upper_bound(ranges_, target, {}, &Range::begin);
    if (after != ranges_.begin() && std::prev(after)->contains(target)) {
      pieces.push_back(index_.piece_around(rva - 1));
    }
  };
  constexpr char kEscape = 0x0f;
  const std::string_view code = as_text(section.data);
  for (const char opcode : {char(0xe8), char(0xe9), kEscape}) {
    for (size_t at = code.find(opcode); at != std::string_view::npos; at = code.find(opcode, at + 1)) {
      if (opcode != kEscape) {
        add_if_it_enters(at + 1);
      } else if ((field<uint8_t>(section.data, at + 1) & 0xf0U) == 0x80) {
        add_if_it_enters(at + 2);
      }
    }
  }
}

/// Decoding a whole module would take a tenth as long as checking it.
std::vector<Range> Entrances::pieces_to_decode() const {
  constexpr Rva kReachOfShortJump = 144;
  std::vector<Range> pieces;
  for (const Range range : ranges_) {
    for (Rva rva = range.begin - std::min(range.begin, kReachOfShortJump);
         rva < range.end + kReachOfShortJump;) {
      pieces.push_back(index_.piece_around(rva));
      rva = std::max(rva + 1, pieces.back().end);
    }
  }
  for (const Section& section : index_.module().sections) {
    if (section.executable) {
      add_far_pieces(section, pieces);
    }
  }
  sort_unique(pieces);
  return pieces;
}

void Entrances::find_transfers(Decoder& decoder) {
  const Module& module = index_.module();
  transfers_.emplace();
  for (const Range piece : pieces_to_decode()) {
    const Rva size = module.is_code(piece.begin) ? static_cast<Rva>(module.bytes_at(piece.begin).size()) : 0;
    for (Rva rva = piece.begin; rva - piece.begin < std::min(piece.size(), size);) {
      const Instruction one = decoder.decode(module, rva);
      if (one.form != nullptr && one.form->is_direct) {
        transfers_->push_back({one.target(), rva, one.flows(Flow::kCall)});
      }
      // Data among the code must not put the next function out of step.
      rva = std::min(one.next(), index_.next_named_entry(rva));
    }
  }
  std::ranges::sort(*transfers_, {}, &Transfer::to);
}

bool Entrances::lead_into(const Territory& territory, Decoder& decoder) {
  if (!transfers_) {
    find_transfers(decoder);
  }
  const auto enters = [&](const Transfer& one) { return one.is_call || !territory.contains(one.from); };
  return std::ranges::any_of(territory.stops, [&](const Stop& stop) {
    return stop.rva != territory.entry &&
           (index_.is_public(stop.rva) ||
            std::ranges::any_of(std::ranges::equal_range(*transfers_, stop.rva, {}, &Transfer::to), enters));
  });
}

}  // namespace unspool::repair
