// A throw through frames with destructors.
extern "C" int printf(const char*, ...);

struct Noisy {
  int number;
  explicit Noisy(int given) : number(given) { printf("+%d\n", number); }
  Noisy(const Noisy& other) : Noisy(other.number + 100) {}
  ~Noisy() { printf("-%d\n", number); }
};

Noisy global(9);

__attribute__((noinline)) void descend(int depth) {
  Noisy noisy(depth);
  if (depth == 0) {
    throw depth + 5;
  }
  descend(depth - 1);
}

int main() {
  try {
    descend(3);
  } catch (int value) {
    return value;
  }
}
