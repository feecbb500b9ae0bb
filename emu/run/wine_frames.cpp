#include "emu/run/wine_frames.h"

namespace unspool {

ListedHandlers::ListedHandlers(Process& process, const ApxContext& context, const ApxContext& caller)
    : process_(process) {
  const LoadedImage* image = process.program.image_at(context.rip);
  if (image == nullptr || image->library == nullptr) {
    return;
  }
  // The list is the guest's, and may loop.
  constexpr int kLongestList = 256;
  uint64_t entry = process.memory.get<uint64_t>(process.program.teb).value_or(0);
  for (int count = 0; count < kLongestList && entry != 0 && entry < caller.gpr[kRsp]; ++count) {
    if (entry >= context.gpr[kRsp]) {
      entries_.push_back(entry);
    }
    entry = process.memory.get<uint64_t>(entry).value_or(0);
  }
}

std::optional<uint64_t> ListedHandlers::call(uint64_t entry, uint64_t record, uint64_t context,
                                             const ApxContext& origin) const {
  const uint64_t handler = process_.memory.get<uint64_t>(entry + 8).value_or(0);
  process_.trace("calls {}, which the TEB lists", process_.place(handler));
  return process_.call(handler, std::array<uint64_t, 4>{record, entry, context, 0},
                       {SystemFrame::kCallback, origin});
}

std::optional<uint32_t> ListedHandlers::search(uint64_t record, uint64_t context,
                                               const ApxContext& origin) const {
  for (const uint64_t entry : entries_) {
    const std::optional<uint64_t> result = call(entry, record, context, origin);
    if (!result || static_cast<uint32_t>(*result) != kContinueSearch) {
      return result;
    }
  }
  return kContinueSearch;
}

bool ListedHandlers::unwind(uint64_t target, uint64_t record, uint64_t context,
                            const ApxContext& origin) const {
  for (size_t index = 0; index < entries_.size() && entries_[index] != target; ++index) {
    process_.memory.put(process_.program.teb, process_.memory.get<uint64_t>(entries_[index]).value_or(0));
    if (!call(entries_[index], record, context, origin)) {
      return false;
    }
  }
  return true;
}

}  // namespace unspool
