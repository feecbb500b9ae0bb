// Filters, and then termination handlers.
int printf(const char*, ...);

void RaiseException(unsigned, unsigned, unsigned, const void*);

__attribute__((noinline)) void descend(int depth) {
  __try {
    if (depth == 0) {
      RaiseException(0xe0000001, 0, 0, 0);
    }
    descend(depth - 1);
  } __finally {
    printf("finally %d %d\n", depth, _abnormal_termination());
  }
}

int main(void) {
  __try {
    __try {
      descend(2);
    } __except (printf("declines\n"), 0) {
      return 1;
    }
  } __except (printf("accepts\n"), 1) {
    return 2;
  }
}
