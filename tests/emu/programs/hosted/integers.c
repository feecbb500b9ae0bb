// The C runtime's own printf, on integers and texts.
#define __USE_MINGW_ANSI_STDIO 0
#include <stdio.h>

int main(void) {
  printf("[%5d] [%-5d] [%05d] [%+d] [% d] [%.3d] [%*d] [%.0d]\n", 42, 42, -42, 42, 42, 7, -4, 1, 0);
  printf("[%u] [%x] [%#X] [%#o] [%hd] [%I64d] [%lld] [%ld]\n", -1, 255, 255, 8, 65535, -(1LL << 40),
         1LL << 62, -5L);
  printf("[%s] [%8s] [%-8s] [%.2s] [%c] [%ls] [%S] [%%] [%p]\n", "a", "b", "c", "def", 'g', L"wide", L"too",
         (void*)0x1234);
  char small[4] = "xxx";
  int length = _snprintf(small, 3, "%d", 12345);
  printf("%d %s\n", length, small);
  return printf("%s\n", "done");
}
