/* Usage: call_entries DLL NAME... Calls each export with no arguments, and prints its result in hexadecimal.
 */
#include <stdio.h>
#include <windows.h>

int main(int argc, char** argv) {
  HMODULE library = LoadLibraryA(argv[1]);
  for (int index = 2; index < argc; ++index) {
    FARPROC entry = GetProcAddress(library, argv[index]);
    if (entry == NULL) {
      return 1;
    }
    printf("%s %llx\n", argv[index], (unsigned long long)entry());
    fflush(stdout);
  }
  return 0;
}
