// Signals, of which one comes from a fault.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

static void note(int number) {
  printf("signal %d\n", number);
}
static void leave(int number) {
  note(number);
  fflush(stdout);
  _exit(number);
}

int main(void) {
  signal(SIGINT, note);
  raise(SIGINT);
  signal(SIGSEGV, leave);
  int* volatile nowhere = 0;
  return *nowhere;
}
