#include "emu/explore/unreached.h"

namespace unspool {
namespace {

bool is_padding(const Instruction& instruction) {
  return instruction.is_nop() || instruction.is(ZYDIS_MNEMONIC_INT3) || instruction.flows(Flow::kTrap);
}

class Scanner {
 public:
  Scanner(const Module& module, CodeMap& code, std::vector<Range> data)
      : module_(module), code_(code), data_(std::move(data)) {
    // Of two ranges with one start, the one that knows its end comes first.
    std::ranges::sort(data_, {}, [](Range range) { return std::pair(range.begin, ~range.end); });
  }

  std::vector<Range> run() && {
    for (const Range part : code_.parts()) {
      for (Rva rva = part.begin; part.contains(rva);) {
        const Site* site = visited_site(rva);
        rva = site != nullptr ? site->instruction.next() : scan_gap(rva, part.end);
      }
    }
    return std::move(unreached_);
  }

 private:
  const Site* visited_site(Rva rva) const {
    const Site* site = code_.find(rva);
    return site != nullptr && site->visits != 0 ? site : nullptr;
  }

  /// Returns where the gap that starts at `rva` ends.
  Rva scan_gap(Rva rva, Rva limit) {
    Rva end = rva;
    while (end < limit && visited_site(end) == nullptr) {
      ++end;
    }
    while (rva < end) {
      const auto data = std::ranges::lower_bound(data_, rva, {}, &Range::begin);
      const Rva data_start = data != data_.end() ? std::min(data->begin, end) : end;
      scan_code({rva, data_start});
      rva = data_start == end || data->size() == 0 ? end : data->end;
    }
    return end;
  }

  void scan_code(Range range) {
    const Bytes bytes = head(module_.bytes_at(range.begin), range.size());
    // Assemblers pad with zeros too. npos + 1 is zero.
    const auto end = static_cast<Rva>(range.begin + as_text(bytes).find_last_not_of('\0') + 1);
    for (Rva rva = range.begin; rva < end;) {
      const Instruction& instruction = code_.at(rva).instruction;
      if (!is_padding(instruction)) {
        unreached_.push_back({rva, std::min(instruction.next(), range.end)});
      }
      rva = instruction.next();
    }
  }

  const Module& module_;
  CodeMap& code_;
  std::vector<Range> data_;
  std::vector<Range> unreached_;
};

}  // namespace

std::vector<Range> find_unreached(const Module& module, CodeMap& code, std::vector<Range> data) {
  return Scanner(module, code, std::move(data)).run();
}

}  // namespace unspool
