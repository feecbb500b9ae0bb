#pragma once

#include "decode/tables/chain.h"
#include "decode/unwind/unwinder.h"

namespace unspool {

/// The moves that unwinding is made of, in every version. The first error sticks, so they need no checks
/// between them.
class FrameWriter {
 public:
  FrameWriter(const Module& module, const Memory& stack, Frame& frame)
      : module_(module),
        stack_(stack),
        frame_(frame),
        rva_(static_cast<Rva>(frame.caller.rip - module.image_base)) {}

  bool has_failed() const { return has_failed_; }
  UnwindError error() const { return error_; }

 protected:
  void note(UnwindError error) {
    error_ = has_failed_ ? error_ : error;
    has_failed_ = true;
  }

  uint64_t& rsp() { return frame_.caller.gpr[kRsp]; }

  /// Wraps around for a fragment below its parent, which makes all the parent's codes apply.
  uint32_t offset_in(const Link& link) const { return rva_ - link.entry.begin; }

  uint64_t read(uint64_t address) {
    uint64_t value = 0;
    if (!stack_.read(address, value)) {
      note({UnwindError::kStackUnreadable, address});
    }
    return value;
  }

  void restore(unsigned reg, uint64_t address) {
    frame_.caller.gpr[reg] = read(address);
    frame_.found_at.gpr[reg] = address;
  }

  /// The same for any of the 32. No caller counts on R16 to R29, so a frame has no place for them.
  void restore_any(unsigned reg, uint64_t address) {
    if (reg < kRegisterCount) {
      restore(reg, address);
    } else if (reg >= kR30) {
      frame_.apx[reg - kR30] = read(address);
      frame_.found_at.apx[reg - kR30] = address;
    }
  }

  void restore_xmm(unsigned reg, uint64_t address) {
    frame_.caller.xmm[reg] = {read(address), read(address + 8)};
    frame_.found_at.xmm[reg] = address;
  }

  void pop_return_address() {
    frame_.caller.rip = read(rsp());
    frame_.found_at.rip = rsp();
    rsp() += 8;
  }

  void pop_machine_frame(uint64_t address) {
    constexpr uint64_t kOldRsp = 24;
    frame_.caller.rip = read(address);
    frame_.found_at.rip = address;
    restore(kRsp, address + kOldRsp);
    frame_.machine_frame = true;
  }

  /// Moves to the parent record. Returns false at the primary, and on an error.
  bool follow_chain(Link& link) {
    if (!link.info.is_chained()) {
      return false;
    }
    const UnwindResult<Link> parent = parent_link(module_, link);
    if (!parent) {
      note(parent.error());
      return false;
    }
    link = *parent;
    return true;
  }

  void note_handler(const Link& primary) {
    const UnwindInfo& info = primary.info;
    if (info.has_handler() && offset_in(primary) >= info.prolog_length()) {
      frame_.handler =
          Handler{info.handler, info.handler_data(), static_cast<uint8_t>(info.flags & kFlagAnyHandler)};
    }
  }

  const Module& module_;
  const Memory& stack_;
  Frame& frame_;
  Rva rva_;

 private:
  bool has_failed_ = false;
  UnwindError error_;
};

}  // namespace unspool
