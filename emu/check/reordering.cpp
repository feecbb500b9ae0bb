#include "emu/check/reordering.h"

#include "emu/explore/register_set.h"

namespace unspool {
namespace {

uint32_t registers_read(const Form& form) {
  uint32_t read = form.gprs_in;
  for (const uint8_t reg : {form.memory.base, form.memory.index}) {
    read |= reg < kGprCount ? gpr_bit(reg) : 0;
  }
  return read;
}

bool depend_on_order(const Form& earlier, const Form& later) {
  // Both may write the flags, which no caller reads.
  return ((registers_read(later) | later.gprs_out) & earlier.gprs_out) != 0 ||
         (later.gprs_out & registers_read(earlier)) != 0 || (later.flags_in & earlier.flags_out) != 0;
}

/// A path that joins in between would run the instruction no more.
bool is_jumped_into(const Parts& code, std::span<const Range> ranges, Range stretch) {
  for (const Range range : ranges) {
    for (Rva rva = range.begin; range.contains(rva);) {
      const Instruction instruction = code.decode(rva);
      if (instruction.form != nullptr && instruction.form->is_direct &&
          stretch.contains(instruction.target())) {
        return true;
      }
      rva = instruction.next();
    }
  }
  return false;
}

}  // namespace

bool can_move_ahead(const Parts& code, std::span<const Range> ranges, Rva place, const Instruction& moved) {
  if (!moved.flows(Flow::kNext) || moved.writes(kRsp) || (registers_read(*moved.form) & gpr_bit(kRsp)) != 0) {
    return false;
  }
  for (Instruction passed = code.decode(place); passed.rva < moved.rva; passed = code.decode(passed.next())) {
    if (!passed.flows(Flow::kNext) || (passed.writes(kRsp) && depend_on_order(*passed.form, *moved.form))) {
      return false;
    }
  }
  return !is_jumped_into(code, ranges, {place + 1, moved.next()});
}

}  // namespace unspool
