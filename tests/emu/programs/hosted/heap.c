// The heaps.
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

int main(void) {
  int* numbers = calloc(4, sizeof(int));
  for (int size = 4; size < 5000; size *= 3) {
    numbers = realloc(numbers, 3 * size * sizeof(int));
    numbers[3 * size - 1] = numbers[size - 1] + size;
    printf("%d\n", numbers[3 * size - 1]);
  }
  free(numbers);
  void* aligned = _aligned_malloc(100, 256);
  char* block = HeapAlloc(GetProcessHeap(), HEAP_ZERO_MEMORY, 33);
  volatile size_t absurd = (size_t)1 << 60;
  void* volatile none = malloc(absurd);
  printf("%d %d %d %d\n", (int)((size_t)aligned % 256), block[32], (int)HeapSize(GetProcessHeap(), 0, block),
         !none);
  _aligned_free(aligned);
  return !HeapFree(GetProcessHeap(), 0, block);
}
