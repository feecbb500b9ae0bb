#include "emu/repair/territory.h"

#include <map>

namespace unspool::repair {
namespace {

/// A stop, and the function that gets there.
struct Claim {
  Stop stop;
  const Survey* survey;
};

bool has_handler(const Function* function) {
  return function != nullptr && function->primary && function->primary->info.has_handler();
}

/// Code belongs with the nearest entry ahead of it.
bool has_better_claim(const Survey& rival, const Survey& holder, Rva rva) {
  return rva - rival.entry < rva - holder.entry;
}

std::vector<Claim> merged_claims(std::span<const Survey* const> surveys, FramePool& frames) {
  std::vector<Claim> claims;
  for (const Survey* survey : surveys) {
    const auto old_count = std::ssize(claims);
    for (const Stop& stop : survey->stops) {
      claims.push_back({stop, survey});
    }
    // Surveys come by address and seldom overlap, so little has to be merged.
    const auto by_address = [](const Claim& claim) { return claim.stop.rva; };
    const auto middle = claims.begin() + old_count;
    if (middle != claims.end()) {
      const auto first = std::ranges::upper_bound(claims.begin(), middle, middle->stop.rva, {}, by_address);
      std::ranges::inplace_merge(first, middle, claims.end(), {}, by_address);
    }
  }
  size_t count = 0;
  for (const Claim claim : claims) {
    if (count == 0 || claims[count - 1].stop.rva != claim.stop.rva) {
      claims[count++] = claim;
      continue;
    }
    Claim& holder = claims[count - 1];
    const Claim best = has_better_claim(*claim.survey, *holder.survey, claim.stop.rva) ? claim : holder;
    frames.merge(holder.stop, claim.stop);
    holder.survey = best.survey;
    // If no tables can serve both, they serve the function whose code it is.
    if (!holder.stop.frame->leads_to_caller()) {
      holder.stop.frame = best.stop.frame;
    }
  }
  claims.resize(count);
  return claims;
}

class Divider {
 public:
  Divider(const FunctionIndex& index, Decoder& decoder, std::span<const Rva> entries)
      : index_(index), decoder_(decoder), entries_(entries) {}

  std::vector<Territory> divide(const std::vector<Claim>& claims) && {
    for (const Claim& claim : claims) {
      add(claim);
    }
    close_range(kNoRva);
    std::vector<Territory> territories;
    territories.reserve(territories_.size());
    for (auto& [entry, territory] : territories_) {
      territories.push_back(std::move(territory));
    }
    return territories;
  }

 private:
  /// A handler's data counts from its own entry, so such a part cannot be chained to another.
  Rva owner_of(const Claim& claim) {
    if (!piece_.contains(claim.stop.rva)) {
      piece_ = index_.piece_around(claim.stop.rva);
      listed_ = index_.owner(claim.stop.rva);
    }
    const Rva entry = claim.survey->entry;
    const bool is_other_part = listed_ != nullptr && listed_->entry != entry && !piece_.contains(entry);
    const bool stays_apart =
        is_other_part && (has_handler(listed_) || has_handler(listed_function(index_, entry)));
    return stays_apart ? listed_->entry : entry;
  }

  Territory& territory_for(Rva entry, const Survey& survey) {
    const auto [found, is_new] = territories_.try_emplace(entry);
    if (is_new) {
      const Function* listed = listed_function(index_, entry);
      found->second = {.entry = entry,
                       .owed = survey.owed,
                       .is_interrupt = survey.is_interrupt,
                       .old_primary = listed != nullptr ? listed->primary : std::nullopt};
    }
    return found->second;
  }

  /// Whether the bytes between two stops of one function are its own too.
  bool can_bridge(Range gap) const {
    if (gap.size() == 0) {
      return true;
    }
    const Module& module = index_.module();
    if (module.section_at(gap.begin - 1) != module.section_at(gap.end) ||
        first_after(entries_, gap.begin - 1) < gap.end) {
      return false;
    }
    return index_.piece_around(gap.end).contains(gap.begin) || skip_padding(module, decoder_, gap) == gap.end;
  }

  /// What no path reaches stays covered if it was.
  void close_range(Rva next_stop) {
    if (open_ == nullptr) {
      return;
    }
    Rva& end = open_->ranges.back().end;
    if (index_.owner(end - 1) != nullptr) {
      end = std::max(end,
                     std::min({index_.piece_around(end - 1).end, next_stop, first_after(entries_, end - 1)}));
    }
    end = std::min(end, next_stop);
    covered_ = end;
  }

  Rva range_start(Rva first_stop, Rva entry) const {
    const bool starts_row = listed_ != nullptr && piece_.begin >= covered_ &&
                            (piece_.begin == entry || first_after(entries_, piece_.begin - 1) > first_stop);
    return starts_row ? piece_.begin : first_stop;
  }

  void add(const Claim& claim) {
    const Stop& stop = claim.stop;
    const Rva entry = owner_of(claim);
    if (open_ == nullptr || open_->entry != entry || !can_bridge({open_->ranges.back().end, stop.rva})) {
      close_range(stop.rva);
      open_ = &territory_for(entry, *claim.survey);
      const Rva start = range_start(stop.rva, entry);
      if (open_->ranges.empty() || open_->ranges.back().end != start) {
        open_->ranges.push_back({start, start});
      }
    }
    open_->ranges.back().end = std::max(open_->ranges.back().end, stop.end());
    open_->stops.push_back(stop);
  }

  const FunctionIndex& index_;
  Decoder& decoder_;
  std::span<const Rva> entries_;
  std::map<Rva, Territory> territories_;
  /// The one whose last range is growing, and where the range before that ends.
  Territory* open_ = nullptr;
  Rva covered_ = 0;
  /// The row or the gap that holds the last stop, and the function of that row.
  Range piece_;
  const Function* listed_ = nullptr;
};

}  // namespace

bool Territory::contains(Rva rva) const {
  const auto after = std::ranges::upper_bound(ranges, rva, {}, &Range::begin);
  return after != ranges.begin() && std::prev(after)->contains(rva);
}

const Function* listed_function(const FunctionIndex& index, Rva entry) {
  const auto found = std::ranges::lower_bound(index.functions(), entry, {}, &Function::entry);
  return found != index.functions().end() && found->entry == entry ? &*found : nullptr;
}

std::vector<Territory> find_territories(const FunctionIndex& index, Decoder& decoder,
                                        std::span<const Survey* const> surveys, std::span<const Rva> entries,
                                        FramePool& frames) {
  return Divider(index, decoder, entries).divide(merged_claims(surveys, frames));
}

}  // namespace unspool::repair
