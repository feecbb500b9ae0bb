// What both users of Unicorn share.
#pragma once

#include <unicorn/unicorn.h>

#include <memory>

namespace unspool {

using UnicornHandle = std::unique_ptr<uc_engine, decltype(&uc_close)>;

/// An x64 engine whose runs end at HLT. Throws std::bad_alloc if there is no address space for it.
UnicornHandle open_unicorn();

/// For calls that no input can make fail. Throws std::runtime_error.
void require(uc_err status);

}  // namespace unspool
