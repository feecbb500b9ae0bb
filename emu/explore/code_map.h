#pragma once

#include <deque>
#include <map>
#include <unordered_map>

#include "emu/machine/decoder.h"

namespace unspool {

/// One instruction of the function being explored, and what is known about it.
struct Site {
  Instruction instruction;

  // From decoding the parts from start to end, which may be misled by data in them.
  /// That decoding found an instruction here.
  bool is_swept = false;
  /// Some operand holds its address.
  bool is_referenced = false;
  /// Some operand reads it.
  bool is_read = false;
  bool follows_previous = false;
  /// How many direct jumps lead here, up to 2.
  uint8_t jumps_in = 0;
  /// An exception here leads to a landing pad.
  bool has_landing_pad = false;
  bool is_landing_pad = false;

  // From exploring.
  /// The observer has seen a state here, if only at a return address.
  bool is_shown = false;
  uint8_t visits = 0;
  /// The union of the marks that paths have carried through here.
  uint32_t marks_seen = 0;
  uint64_t last_rsp = 0;
  /// How many branches the last path had guessed by then.
  uint32_t last_guesses = 0;

  bool may_be_join() const {
    return !is_swept || is_referenced || jumps_in + (follows_previous ? 1 : 0) != 1;
  }
};

/// The first of some sorted addresses that is above `rva`, or the highest address there is.
inline Rva first_after(const std::vector<Rva>& addresses, Rva rva) {
  const auto after = std::ranges::upper_bound(addresses, rva);
  return after != addresses.end() ? *after : UINT32_MAX;
}

/// The instructions of one function, decoded once each.
class CodeMap {
 public:
  CodeMap(const Module& module, Decoder& decoder) : module_(module), decoder_(decoder) {}

  /// Makes these ranges parts of the function, and decodes them from start to end.
  void add_parts(const std::vector<Range>& ranges);
  bool has_parts() const { return !parts_.empty(); }
  bool in_parts(Rva rva) const { return part_at(rva) != nullptr; }
  std::vector<Range> parts() const;

  /// The instruction at any address, inside the parts or not. The reference stays valid.
  Site& at(Rva rva);
  /// Null unless that instruction has been decoded.
  const Site* find(Rva rva) const;
  const std::deque<Site>& sites() const { return sites_; }

  /// The first address after `rva` that an operand in the parts refers to.
  Rva next_reference(Rva rva) const;
  /// The same for operands that may start an array. Data that is decoded by mistake often holds other ones.
  Rva next_array(Rva rva) const;
  /// Whether two RVAs of the function stand there. Such bytes often read as ordinary instructions too.
  bool looks_like_table(Rva rva) const;
  /// Whether the bytes from `rva` read as ordinary instructions up to the next transfer of control.
  bool looks_like_code(Rva rva);

 private:
  struct Part {
    Range range;
    /// For each byte, the site that starts there.
    std::vector<Site*> sites;
  };

  const Part* part_at(Rva rva) const;
  void sweep(Range range);
  void note_references(const Instruction& instruction);

  const Module& module_;
  Decoder& decoder_;
  std::deque<Site> sites_;
  /// By end address.
  std::map<Rva, Part> parts_;
  mutable const Part* last_part_ = nullptr;
  std::unordered_map<Rva, Site*> outside_;
  std::vector<Rva> references_;
  std::vector<Rva> arrays_;
};

}  // namespace unspool
