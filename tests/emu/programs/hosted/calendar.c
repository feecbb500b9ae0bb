// <time.h>.
#include <stdio.h>
#include <time.h>

int main(void) {
  const time_t moment = 1000000000;
  char text[64];
  strftime(text, sizeof text, "%Y-%m-%d %H:%M:%S %a %b %j", gmtime(&moment));
  printf("%s %d\n", text, time(0) > moment && clock() >= 0);
}
