#include "emu/explore/path.h"

namespace unspool {

std::string_view describe(Turn::Kind kind) {
  constexpr std::array<std::string_view, 7> kNames = {
      "jump", "branch taken", "branch not taken", "branch forced", "switch arm", "exception", "guess"};
  return kNames[kind];
}

std::vector<Rva> lead_of(const History& history) {
  std::vector<Rva> lead(history.previous.rbegin(), history.previous.rend());
  std::erase(lead, kNoRva);
  return lead;
}

std::vector<Turn> Trails::turns(Id trail, size_t most) const {
  std::vector<Turn> turns;
  for (; trail != kStart && turns.size() < most; trail = nodes_[trail - 1].parent) {
    turns.push_back(nodes_[trail - 1].turn);
  }
  std::ranges::reverse(turns);
  return turns;
}

}  // namespace unspool
