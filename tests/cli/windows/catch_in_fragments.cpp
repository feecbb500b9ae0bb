// Catches and cleans up behind a push that its tables do not describe, so that repair has to split a function
// whose handler counts from its start.
#include <cstdio>

namespace {

struct Noisy {
  Noisy() = default;
  Noisy(const Noisy&) = delete;
  Noisy& operator=(const Noisy&) = delete;
  ~Noisy() { std::puts("cleaned up"); }
};

[[gnu::noinline]] void raise_if(bool is_time, int number) {
  if (is_time) {
    throw number;
  }
}

}  // namespace

int main(int count, char** /*arguments*/) {
  int sum = 0;
  for (int round = 1; round <= 2; ++round) {
    try {
      const Noisy noisy;
      raise_if(round == count, 40);
      __asm__ volatile("push %rax; nop; pop %rax");
      raise_if(round > count, 2);
    } catch (int number) {
      sum += number;
    }
  }
  std::printf("caught %d\n", sum);
  return 0;
}
