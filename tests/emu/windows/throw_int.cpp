// What the functions of handler_data.s with GCC's tables call.
extern "C" void throw_int() {
  throw 1;
}
