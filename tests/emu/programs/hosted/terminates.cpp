// An exception that nothing catches.
#include <cstdio>
#include <cstdlib>
#include <exception>

int main() {
  std::set_terminate([] {
    std::puts("terminate");
    std::exit(9);
  });
  throw 1;
}
