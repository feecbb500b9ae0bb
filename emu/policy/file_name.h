#pragma once

#include <string>

namespace unspool {

/// An input's name as baselines and suppressions compare it. Letter case and the kind of slash do not count.
class FileName {
 public:
  FileName() = default;
  /// From "path" or "path(member)".
  explicit FileName(std::string_view name);

  /// From the current folder, if it lies below that.
  const std::string& path() const { return path_; }
  const std::string& member() const { return member_; }
  /// The last part of the path.
  std::string_view base() const;
  /// The name of the innermost member or else of the file, without folders and version numbers.
  std::string stem() const;
  std::string text() const { return member_.empty() ? path_ : path_ + "(" + member_ + ")"; }

  /// The same place in another tree. Unchanged if it does not lie in `from`.
  FileName moved(const FileName& from, const FileName& to) const;
  bool operator==(const FileName&) const = default;

 private:
  std::string path_;
  std::string member_;
};

/// In lower case, with forward slashes.
std::string plain_path(std::string_view path);

}  // namespace unspool
