// What the unwinder hands to the dispatcher wherever an exception may arise: a handler and a frame.
#pragma once

#include "emu/check/handlers/handled_code.h"
#include "emu/explore/path.h"

namespace unspool {

struct Delivery {
  /// What Windows looks up: a return address, or an instruction that may fault.
  Rva pc = 0;
  /// The call, or that instruction.
  Rva rva = 0;
  Region region = Region::kBody;
  std::optional<Handler> handler;
  uint64_t establisher_frame = 0;
  /// How far the return address lies above RSP.
  int64_t height = 0;

  bool is_call() const { return pc != rva; }
};

/// Collects the deliveries of a function that has a handler, leaving out those that can only repeat the
/// last.
class DeliveryLog {
 public:
  DeliveryLog(const Module& module, const Function& function)
      : module_(module),
        primary_(function.primary && function.primary->info.has_handler() ? &*function.primary : nullptr) {}

  /// As `Observer::visit`.
  void visit(const Path& path, const Instruction& instruction) {
    if (primary_ != nullptr && (!steady_.contains(path.rva) || base_ != base_of(path))) {
      note(path, instruction);
    }
  }

  /// In the order in which they ran.
  std::span<const Delivery> deliveries() const { return deliveries_; }

 private:
  const Value& base_of(const Path& path) const {
    const uint8_t frame_register = primary_->info.frame_register;
    return path.state.gprs[frame_register != 0 ? frame_register : uint8_t{kRsp}];
  }
  void note(const Path& path, const Instruction& instruction);

  const Module& module_;
  const Link* primary_;
  std::vector<Delivery> deliveries_;
  /// Where the last delivery would be repeated, for as long as the frame's base keeps this value.
  Range steady_;
  Value base_;
};

/// `data` is null if its shape is unknown.
void check_deliveries(HandledCode& code, const HandlerData* data, std::span<const Delivery> deliveries);

}  // namespace unspool
