#include "emu/check/reordering.h"

#include "emu/explore/register_set.h"

namespace unspool {
namespace {

uint32_t registers_read(const Form& form) {
  return form.gprs_in | form.memory.registers();
}

bool depend_on_order(const Form& earlier, const Form& later) {
  // Both may write the flags, which no caller reads.
  return ((registers_read(later) | later.gprs_out) & earlier.gprs_out) != 0 ||
         (later.gprs_out & registers_read(earlier)) != 0 || (later.flags_in & earlier.flags_out) != 0;
}

}  // namespace

bool can_move_ahead(const Parts& code, Rva place, const Instruction& moved) {
  if (!moved.flows(Flow::kNext) || moved.writes(kRsp) || (registers_read(*moved.form) & gpr_bit(kRsp)) != 0) {
    return false;
  }
  for (Instruction passed = code.decode(place); passed.rva < moved.rva; passed = code.decode(passed.next())) {
    if (!passed.flows(Flow::kNext) || (passed.writes(kRsp) && depend_on_order(*passed.form, *moved.form))) {
      return false;
    }
  }
  // A path that joins in between would run the instruction no more.
  return !code.is_jumped_into({place + 1, moved.next()});
}

}  // namespace unspool
