// Large, aligned and dynamic frames.
int printf(const char*, ...);

__attribute__((noinline)) int sum(volatile char* bytes, int count) {
  bytes[0] = 1;
  bytes[count - 1] = 2;
  return bytes[0] + bytes[count - 1] + count;
}

__attribute__((noinline)) int nest(int depth) {
  _Alignas(64) char large[9000];
  char dynamic[depth * 100 + 2];
  return sum(large, sizeof large) + sum(dynamic, sizeof dynamic) + (depth ? nest(depth - 1) : 0);
}

int main(void) {
  printf("%d\n", nest(4));
}
