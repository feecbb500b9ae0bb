#pragma once

#include <map>
#include <string>
#include <vector>

namespace unspool::cli {

/// Names for files without their long folders, so that a report need give each folder only once.
class ShortNames {
 public:
  /// `file` is "path" or "path(member)". No two files get the same name.
  std::string name_of(std::string_view file, std::string_view member = {});
  /// A line for each folder that has been left out.
  std::vector<std::string> legend() const;

 private:
  /// From a name to what it lacks of its path.
  std::map<std::string, std::string, std::less<>> folders_;
};

}  // namespace unspool::cli
