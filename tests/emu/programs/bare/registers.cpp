// Values that live in registers across a catch.
extern "C" int printf(const char*, ...);

volatile double real = 1.5;
volatile long long whole = 3;

__attribute__((noinline)) void spoil() {
  __asm__ volatile("pxor %%xmm6, %%xmm6; pxor %%xmm7, %%xmm7; xor %%ebx, %%ebx; xor %%esi, %%esi" ::
                       : "xmm6", "xmm7", "rbx", "rsi");
  throw 1;
}

__attribute__((noinline)) void shield() {
  try {
    spoil();
  } catch (int) {
    printf("caught\n");
  }
}

int main() {
  const double a = real, b = real * 2;
  const long long c = whole, d = whole * 2;
  shield();
  printf("%.1f %.1f %d %d\n", a, b, (int)c, (int)d);
}
