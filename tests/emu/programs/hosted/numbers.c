// Numbers from text.
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
  const char* const texts[] = {"12", "  -0x1fz", "077", "99999999999", "+", "1.5e3x", "-.25"};
  for (int i = 0; i < 7; ++i) {
    char* end;
    errno = 0;
    long whole = strtol(texts[i], &end, 0);
    printf("%ld [%s] %d %lld\n", whole, end, errno == ERANGE, strtoll(texts[i], 0, 10));
  }
  printf("%g %g %d\n", atof(texts[5]), strtod(texts[6], 0), atoi(texts[0]));
  int a, b;
  double x;
  char word[8];
  int count = sscanf("10, ff abc1 2.5", "%d, %x %[a-z]%*d %lf", &a, &b, word, &x);
  printf("%d %d %d %s %g\n", count, a, b, word, x);
  srand(5);
  printf("%d %d\n", rand(), ldiv(a, 3).rem == 1);
}
