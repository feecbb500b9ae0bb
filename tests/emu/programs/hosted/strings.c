// <string.h>.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(void) {
  char text[64];
  char* volatile p = text;
  strcat(strcpy(p, "one,two"), ";;three");
  printf("%d %s %s %s %s\n", (int)strlen(p), strchr(p, 't'), strrchr(p, 't'), strstr(p, "wo"),
         strpbrk(p, ";x"));
  printf("%d %d %d %d\n", (int)strspn(p, "eno"), (int)strcspn(p, ";"), strncmp(p, "onf", 3) < 0,
         _strnicmp(p, "ONE", 3));
  char* copy = _strdup(p);
  for (char* word = strtok(p, ",;"); word; word = strtok(0, ",;")) {
    puts(word);
  }
  memmove(copy + 1, copy, 5);
  puts(_strupr(copy));
  strncpy(p, "ab", 6);
  printf("%d %s\n", p[5], strerror(2));
  free(copy);
}
