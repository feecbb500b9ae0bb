#pragma once

#include "emu/machine/calculator.h"
#include "emu/machine/decoder.h"

namespace unspool {

/// What one thread needs to execute code.
struct Workbench {
  Cpu cpu;
  Calculator calculator{cpu};
  Decoder decoder;
};

}  // namespace unspool
