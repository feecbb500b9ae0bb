// Rethrows, and a throw from a catch block.
extern "C" int printf(const char*, ...);

struct Noisy {
  int number;
  explicit Noisy(int given) : number(given) { printf("+%d\n", number); }
  Noisy(const Noisy& other) : Noisy(other.number + 100) {}
  ~Noisy() { printf("-%d\n", number); }
};

__attribute__((noinline)) void pass_on() {
  try {
    throw Noisy(1);
  } catch (Noisy& noisy) {
    ++noisy.number;
    throw;
  }
}

int main() {
  try {
    try {
      pass_on();
    } catch (const Noisy& noisy) {
      printf("caught %d\n", noisy.number);
      throw 2.5;
    }
  } catch (int) {
    return 1;
  } catch (double value) {
    printf("caught %.1f\n", value);
  }
}
