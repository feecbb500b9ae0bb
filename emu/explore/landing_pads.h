#pragma once

#include "decode/tables/handler_data.h"
#include "emu/explore/code_map.h"
#include "emu/explore/function_index.h"

namespace unspool {

/// An exception at `trigger` resumes the function at `pad`, with the frame as it was there.
struct LandingPad {
  Rva trigger = 0;
  Rva pad = 0;
};

/// Pairs each landing pad, `__except` block and catch continuation in the parts of `code` with an
/// instruction that leads to it. `primary` is the record that `data` came from.
std::vector<LandingPad> find_landing_pads(const FunctionIndex& index, const Link& primary,
                                          const HandlerData& data, const CodeMap& code, Decoder& decoder);

}  // namespace unspool
