// Uses nothing but unspool::decode.
#include <decode/image/binary.h>

#include <fstream>
#include <iostream>
#include <iterator>

int main(int argc, char** argv) {
  std::ifstream file(argv[argc - 1], std::ios::binary);
  const std::vector<uint8_t> bytes(std::istreambuf_iterator<char>(file), {});
  const unspool::Result<unspool::Module> module = unspool::read_module(bytes);
  if (!module) {
    std::cerr << module.error().message << '\n';
    return 1;
  }
  std::cout << module->table.size() << " entries\n";
  return 0;
}
