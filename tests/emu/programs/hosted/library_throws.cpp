// Exceptions that the C++ library throws.
#include <cstdio>
#include <functional>
#include <string>
#include <vector>

template <class Action>
void attempt(Action action) {
  try {
    action();
  } catch (const std::exception& error) {
    std::printf("%s\n", error.what());
  }
}

struct Base {
  virtual ~Base() = default;
};
struct Derived : Base {};

int main() {
  attempt([] { return std::vector<int>(2).at(5); });
  attempt([] { return std::stoi("x"); });
  attempt([] { std::function<void()>()(); });
  attempt([] {
    Base base;
    Base* volatile pointer = &base;
    return &dynamic_cast<Derived&>(*pointer) == pointer;
  });
  attempt([] {
    volatile size_t size = size_t{1} << 60;
    char* volatile block = new char[size];
    delete[] block;
  });
}
