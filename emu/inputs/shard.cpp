#include "emu/inputs/shard.h"

#include <fmt/format.h>

#include "emu/host/text.h"

namespace unspool {

Result<Shard> Shard::parse(std::string_view text) {
  if (text.empty()) {
    return Shard{};
  }
  const size_t slash = text.find('/');
  const Shard shard{parse_number(text.substr(0, slash)).value_or(0),
                    parse_number(text.substr(slash + 1)).value_or(0)};
  if (slash == std::string_view::npos || shard.index == 0 || shard.index > shard.count) {
    return fail(fmt::format("--shard takes I/N with I from 1 to N, not `{}`", text));
  }
  return shard;
}

std::vector<size_t> Shard::share_of(const std::vector<InputFile>& files) const {
  std::vector<std::pair<uintmax_t, size_t>> by_size;
  for (const InputFile& file : files) {
    std::error_code ignored;
    by_size.emplace_back(~std::filesystem::file_size(file.path, ignored), by_size.size());
  }
  std::ranges::sort(by_size);
  std::vector<size_t> positions;
  for (size_t rank = 0; rank < by_size.size(); ++rank) {
    if (owns(rank)) {
      positions.push_back(by_size[rank].second);
    }
  }
  std::ranges::sort(positions);
  return positions;
}

}  // namespace unspool
