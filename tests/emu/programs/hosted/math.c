// <math.h>.
#include <math.h>
#include <stdio.h>

int main(void) {
  volatile double x = 0.75;
  printf("%.10f %.10f %.10f %.10f\n", tan(x), asin(x), cosh(x), log10(x));
  printf("%.10f %.10f %.10f %.10f\n", sin(x), exp(x), sqrt(x), atan2(x, 2));
  int exponent;
  double fraction = frexp(x * 100, &exponent);
  printf("%g %d %g %g %ld\n", fraction, exponent, floor(x * 9), fmod(x * 9, 2), lround(x * 9));
  volatile long double third = 1.0L / 3;
  return (int)(third * 30.5L);
}
