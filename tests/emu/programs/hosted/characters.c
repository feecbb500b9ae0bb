// <ctype.h>, and wide characters.
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <wchar.h>

int main(void) {
  int (*const tests[])(int) = {isalpha, isdigit,  isspace, ispunct, isupper,
                               islower, isxdigit, iscntrl, isgraph};
  for (unsigned t = 0; t < sizeof tests / sizeof *tests; ++t) {
    unsigned hash = 0;
    for (int c = 0; c < 128; ++c) {
      hash = hash * 31 + (tests[t](c) ? toupper(c) + tolower(c) : 0);
    }
    printf("%u\n", hash);
  }
  wchar_t wide[32];
  char narrow[32];
  int length = (int)mbstowcs(wide, "round", 32);
  wcstombs(narrow, wcscat(wide, L" trip"), 32);
  printf("%d %d %s %d\n", length, (int)wcslen(wide), narrow, wcscmp(wide, L"s") < 0);
}
