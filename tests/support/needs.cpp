#include "tests/support/needs.h"

#include <cstdlib>
#include <sstream>
#include <stdexcept>

namespace unspool::test {

void (*skip_test)(const std::string& reason) = nullptr;

void need_tools_of(std::string_view text) {
  std::istringstream names(MISSING_TOOLS);
  for (std::string name; names >> name;) {
    if (text.find(name) != std::string_view::npos) {
      lack(name);
    }
  }
}

void lack(const std::string& tool) {
  const std::string reason = "this machine lacks " + tool;
  if (skip_test != nullptr && std::getenv("UNSPOOL_NO_SKIPS") == nullptr) {
    skip_test(reason);
  }
  throw std::runtime_error(reason);
}

}  // namespace unspool::test
