#include "cli/reports/short_names.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "emu/host/text.h"

namespace unspool::cli {

std::string ShortNames::name_of(std::string_view file, std::string_view member) {
  constexpr size_t kLongestFolder = 24;
  const std::string_view path = file.substr(0, file.size() - (member.empty() ? 0 : member.size() + 2));
  // Even where the member is not told apart, it is no part of the folder.
  size_t start = path.rfind('/', path.ends_with(')') ? path.rfind('(') : path.size()) + 1;
  start = start > kLongestFolder ? start : 0;
  while (folders_.try_emplace(std::string(path.substr(start)), path.substr(0, start)).first->second !=
         path.substr(0, start)) {
    // A short path that is the name of another file already.
    if (start == 0) {
      return path.starts_with('/') ? std::string(file) : fmt::format("./{}", file);
    }
    start = start > 1 ? path.rfind('/', start - 2) + 1 : 0;
  }
  return std::string(file.substr(start));
}

std::vector<std::string> ShortNames::legend() const {
  std::map<std::string_view, std::vector<std::string_view>> by_folder;
  for (const auto& [name, folder] : folders_) {
    if (!folder.empty()) {
      by_folder[folder].push_back(name);
    }
  }
  std::vector<std::string> lines;
  lines.reserve(by_folder.size());
  for (const auto& [folder, names] : by_folder) {
    lines.push_back(printable(names.size() == 1
                                  ? fmt::format("{0} is {1}{0}", names.front(), folder)
                                  : fmt::format("{} are in {}", fmt::join(names, ", "), folder)));
  }
  return lines;
}

}  // namespace unspool::cli
