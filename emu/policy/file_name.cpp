#include "emu/policy/file_name.h"

#include <algorithm>
#include <filesystem>

#include "emu/host/text.h"

namespace unspool {
namespace {

/// Where the parenthesis is that the last letter closes. A folder may be "Program Files (x86)".
size_t start_of_member(std::string_view name) {
  int depth = 0;
  for (size_t at = name.size(); name.ends_with(')') && at-- > 0;) {
    depth += name[at] == ')' ? 1 : 0;
    depth -= name[at] == '(' ? 1 : 0;
    if (depth == 0) {
      return at;
    }
  }
  return name.size();
}

std::string as_folder(const std::string& path) {
  if (path == ".") {
    return "";
  }
  return path.ends_with('/') ? path : path + "/";
}

/// Drops "1.2" and "1.2.3", but not the 2 of "part2".
std::string without_versions(std::string_view name) {
  std::string rest;
  while (!name.empty()) {
    std::string_view number = name.substr(0, name.find_first_not_of("0123456789."));
    number = number.substr(0, number.find_last_not_of('.') + 1);
    const bool is_version = !number.starts_with('.') && number.find('.') != std::string_view::npos;
    rest += is_version ? "" : name.substr(0, 1);
    name.remove_prefix(is_version ? number.size() : 1);
  }
  return rest;
}

}  // namespace

std::string plain_path(std::string_view path) {
  std::string plain = to_lower(path);
  std::ranges::replace(plain, '\\', '/');
  return plain;
}

FileName::FileName(std::string_view name) {
  const size_t opening = start_of_member(name);
  if (opening != name.size()) {
    member_ = plain_path(name.substr(opening + 1, name.size() - opening - 2));
  }
  path_ = std::filesystem::path(plain_path(name.substr(0, opening))).lexically_normal().string();
  if (path_.starts_with('/')) {
    std::error_code ignored;
    const std::string here = plain_path(std::filesystem::current_path(ignored).string()) + "/";
    path_.erase(0, here.size() > 1 && path_.starts_with(here) ? here.size() : 0);
  }
}

std::string_view FileName::base() const {
  return std::string_view(path_).substr(path_.rfind('/') + 1);
}

std::string FileName::stem() const {
  const std::string_view name = member_.empty() ? path_ : member_;
  const std::string_view last = name.substr(name.find_last_of("/(") + 1);
  return without_versions(last.substr(0, last.find(')')));
}

FileName FileName::moved(const FileName& from, const FileName& to) const {
  FileName result = *this;
  if (path_ == from.path_) {
    result.path_ = to.path_;
  } else if (const std::string folder = as_folder(from.path_); path_.starts_with(folder)) {
    result.path_ = as_folder(to.path_) + path_.substr(folder.size());
  }
  return result;
}

}  // namespace unspool
