// A throw from a constructor, and one inside a destructor while another unwinds.
extern "C" int printf(const char*, ...);

struct Noisy {
  int number;
  explicit Noisy(int given) : number(given) { printf("+%d\n", number); }
  Noisy(const Noisy& other) : Noisy(other.number + 100) {}
  ~Noisy() { printf("-%d\n", number); }
};

struct Half {
  Noisy first{1};
  Noisy second{2};
  Half() { throw 3; }
};

struct Busy {
  ~Busy() {
    try {
      throw 4;
    } catch (int value) {
      printf("inside %d\n", value);
    }
  }
};

int main() {
  try {
    Busy busy;
    Half half;
  } catch (int value) {
    printf("outside %d\n", value);
  }
}
