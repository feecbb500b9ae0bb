// Exceptions that are kept, and nested.
#include <cstdio>
#include <exception>
#include <stdexcept>

int main() {
  std::exception_ptr kept;
  try {
    try {
      throw std::runtime_error("inner");
    } catch (...) {
      std::throw_with_nested(std::logic_error("outer"));
    }
  } catch (...) {
    kept = std::current_exception();
  }
  try {
    std::rethrow_exception(kept);
  } catch (const std::exception& outer) {
    std::puts(outer.what());
    try {
      std::rethrow_if_nested(outer);
    } catch (const std::exception& inner) {
      std::puts(inner.what());
    }
  }
}
