// A filter that goes on, and __leave.
int printf(const char*, ...);

void RaiseException(unsigned, unsigned, unsigned, const void*);

int main(void) {
  int rounds = 0;
  __try {
    RaiseException(0xe0000001, 0, 0, 0);
    RaiseException(0xe0000002, 0, 0, 0);
    if (rounds == 2) {
      __leave;
    }
    printf("not reached\n");
  } __except (++rounds, -1) {
    return 1;
  }
  printf("%d\n", rounds);
}
