// An exception from a termination handler, during an unwind.
int printf(const char*, ...);

void RaiseException(unsigned, unsigned, unsigned, const void*);

__attribute__((noinline)) void twice(void) {
  __try {
    RaiseException(0xe0000001, 0, 0, 0);
  } __finally {
    RaiseException(0xe0000002, 0, 0, 0);
  }
}

int main(void) {
  __try {
    twice();
  } __except (printf("filter %x\n", (unsigned)_exception_code()), 1) {
    printf("caught\n");
  }
}
