// Static and thread-local objects.
#include <cstdio>
#include <memory>

struct Noisy {
  const char* name;
  explicit Noisy(const char* text) : name(text) { std::printf("+%s\n", name); }
  ~Noisy() { std::printf("-%s\n", name); }
};

Noisy global("global");
thread_local int counter = 5;

int next() {
  static Noisy local("local");
  return ++counter;
}

int main() {
  const auto shared = std::make_shared<Noisy>("shared");
  next();
  return next();
}
