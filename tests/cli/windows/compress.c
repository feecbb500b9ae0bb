// Compresses and expands some bytes with the zlib1.dll that lies beside it.
#include <stdio.h>
#include <string.h>

int compress(unsigned char* to, unsigned long* to_size, const unsigned char* from, unsigned long from_size);
int uncompress(unsigned char* to, unsigned long* to_size, const unsigned char* from, unsigned long from_size);

enum { kSize = 100000 };

int main(void) {
  static unsigned char plain[kSize];
  static unsigned char packed[kSize];
  static unsigned char again[kSize];
  for (int index = 0; index < kSize; ++index) {
    plain[index] = (unsigned char)(index % 251);
  }
  unsigned long packed_size = kSize;
  unsigned long size = kSize;
  if (compress(packed, &packed_size, plain, kSize) != 0 ||
      uncompress(again, &size, packed, packed_size) != 0 || memcmp(plain, again, kSize) != 0) {
    return 1;
  }
  printf("%lu bytes came back from %lu\n", size, packed_size);
  return 0;
}
