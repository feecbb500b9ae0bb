// Faults of the hardware under __try.
int printf(const char*, ...);

volatile int zero;
__attribute__((noinline)) int fault(int how) {
  if (how == 0) {
    return *(volatile int*)(long long)zero;
  }
  if (how == 1) {
    return 7 / zero;
  }
  if (how == 2) {
    __debugbreak();
  }
  __builtin_trap();
}

static int show(unsigned code) {
  return printf("%x\n", code) > 0;
}

int main(void) {
  for (int how = 0; how < 4; ++how) {
    __try {
      zero = fault(how);
    } __except (show(_exception_code())) {
      printf("caught %d\n", how);
    }
  }
}
