// Throws through a routine in assembly, with values of its own live in nonvolatile registers.
#include <windows.h>

#include <cstdio>

extern "C" void call_realigned(void (*callback)());

namespace {

volatile int whole = 7;
volatile double fraction = 2.5;

LONG WINAPI die(EXCEPTION_POINTERS* /*exception*/) {
  ExitProcess(3);
}

}  // namespace

int main() {
  SetUnhandledExceptionFilter(die);
  const int kept = whole;
  const double also_kept = fraction;
  std::puts("calling");
  std::fflush(stdout);
  try {
    call_realigned([] { throw 42; });
  } catch (int thrown) {
    std::printf("caught %d, and kept %d and %.1f\n", thrown, kept, also_kept);
  }
  return 0;
}
