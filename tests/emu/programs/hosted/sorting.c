// Calls back from the C runtime, and a longjmp out of one.
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>

static jmp_buf out;
static int compare(const void* a, const void* b) {
  return *(const int*)a - *(const int*)b;
}
static int give_up(const void* a, const void* b) {
  longjmp(out, a != b ? 3 : 4);
}

int main(void) {
  int numbers[40];
  for (int i = 0; i < 40; ++i) {
    numbers[i] = i * 37 % 41;
  }
  qsort(numbers, 40, sizeof(int), compare);
  for (int i = 0; i < 40; ++i) {
    printf("%d ", numbers[i]);
  }
  int key = 17;
  printf("\n%d\n", (int)((int*)bsearch(&key, numbers, 40, sizeof(int), compare) - numbers));
  if (setjmp(out)) {
    return 3;
  }
  qsort(numbers, 40, sizeof(int), give_up);
}
