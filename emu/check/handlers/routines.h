#pragma once

#include <unordered_map>

#include "decode/tables/handler_data.h"
#include "emu/explore/function_index.h"
#include "emu/machine/decoder.h"

namespace unspool {

/// What data each handler routine of a module takes. A routine's name says so or, failing that, the data that
/// its functions give it: so broken data is not mistaken for data of another shape.
class HandlerRoutines {
 public:
  HandlerRoutines(const FunctionIndex& index, Decoder& decoder);

  /// Nothing if its data cannot be checked.
  std::optional<HandlerLayout> layout_of(Rva routine) const;

 private:
  std::unordered_map<Rva, HandlerLayout> layouts_;
};

}  // namespace unspool
