// What a function's frame holds, as offsets from its establisher frame.
#pragma once

#include "decode/tables/description.h"
#include "decode/tables/handler_data.h"
#include "emu/machine/decoder.h"

namespace unspool {

/// How far the return address lies above RSP once the prolog has run.
int64_t frame_height(const Description& record);

/// Whether the slot lies among the locals or the arguments, clear of the pushes and the return address.
bool frame_holds(const UnwindInfo& primary, const HandlerData::Slot& slot);

struct CookieStore {
  Rva rva = 0;
  /// Nothing if it is not a fixed distance away, as in a frame that is realigned.
  std::optional<int64_t> offset;
};

/// Where the function's first instructions store a stack cookie, if they do.
std::optional<CookieStore> find_cookie_store(const Module& module, Decoder& decoder, const Link& primary);

/// The offset at which a function, as it starts, fills in FH3's UnwindHelp or a catch funclet stores its
/// parent's frame. Nothing if it is not seen to, or for another slot.
std::optional<int64_t> find_slot_store(const Module& module, Decoder& decoder, const Link& primary,
                                       const HandlerData::Slot& slot);

}  // namespace unspool
