// Stands in for packages.cpp in a project that has fetched unspool and lacks libarchive.
#include "emu/inputs/packages.h"

namespace unspool {

bool looks_like_package(Bytes /*file*/) {
  return false;
}

void for_each_input(const InputFile& file, const InputVisitor& visit) {
  for (Input& input : read_inputs(file)) {
    visit(std::move(input));
  }
}

}  // namespace unspool
