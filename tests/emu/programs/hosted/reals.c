// The C runtime's own printf, on doubles.
#define __USE_MINGW_ANSI_STDIO 0
#include <math.h>
#include <stdio.h>

int main(void) {
  const double values[] = {0, 1, -1.25, 0.1, 123456.789, 1e-5, 9.9999999, 1e15, 1e100, 0.00012345, 999999.5};
  for (unsigned i = 0; i < sizeof values / sizeof *values; ++i) {
    const double x = values[i];
    printf("%e %g %.3G %#g %12.4e", x, x, x, x, x);
    x < 1e16 ? printf(" %f %.0f %+010.3f\n", x, x, x) : puts("");
  }
  printf("%f %g %.2f\n", INFINITY, -INFINITY, INFINITY);
}
