// C++ exceptions, through MinGW's own runtime.
#include "events.h"

namespace {

class Noisy {
 public:
  explicit Noisy(int event) : event_(event) {}
  ~Noisy() { note(event_, 0); }

 private:
  int event_;
};

struct Problem {
  int event;
};

NOINLINE void inner() {
  const Noisy second(3);
  const Noisy first(2);
  note(1, 0);
  throw Problem{7};
}

NOINLINE void outer() {
  const Noisy third(4);
  inner();
}

NOINLINE void throw_again() {
  try {
    outer();
  } catch (int) {
    note(0xf, 0);
  } catch (...) {
    const Noisy in_catch(6);
    note(5, 0);
    throw;
  }
}

DWORD64 catch_problem(void (*action)()) {
  try {
    action();
  } catch (const Problem& problem) {
    note(problem.event, 0);
  }
  return take_events();
}

}  // namespace

extern "C" DWORD64 throws_through_destructors() {
  return catch_problem(outer);
}
extern "C" DWORD64 throws_again() {
  return catch_problem(throw_again);
}
