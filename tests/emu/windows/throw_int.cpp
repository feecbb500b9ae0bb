// What the functions of handler_data.s with GCC's tables call.
#include <cstdlib>
#include <exception>

extern "C" void throw_int() {
  // The usual handler prints, which takes imports that `unspool run` lacks.
  std::set_terminate(std::abort);
  throw 1;
}
