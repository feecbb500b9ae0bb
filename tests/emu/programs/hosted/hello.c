// The least that a program does.
#include <stdio.h>

int main(int argc, char** argv) {
  printf("hello, %d %d\n", argc, argv[1] == 0);
  return 7;
}
