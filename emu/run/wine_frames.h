// Wine's own DLLs have no __try. They list their handlers in the TEB, as 32-bit code does, and Wine's
// dispatcher calls those as it passes the frames that hold them. Its C++ runtime depends on that.
#pragma once

#include "emu/run/process.h"

namespace unspool {

class ListedHandlers {
 public:
  /// Those that lie in the frame between these two contexts, if that is a DLL's.
  ListedHandlers(Process& process, const ApxContext& context, const ApxContext& caller);

  /// Gives the first disposition that is not to go on searching. Nothing if a handler does not return.
  std::optional<uint32_t> search(uint64_t record, uint64_t context, const ApxContext& origin) const;
  /// Calls those below the target, and takes them off the list. False if one does not return.
  bool unwind(uint64_t target, uint64_t record, uint64_t context, const ApxContext& origin) const;
  bool holds(uint64_t entry) const { return std::ranges::count(entries_, entry) > 0; }

 private:
  std::optional<uint64_t> call(uint64_t entry, uint64_t record, uint64_t context,
                               const ApxContext& origin) const;

  Process& process_;
  /// Innermost first. Each holds the next one's address, and then its handler's.
  std::vector<uint64_t> entries_;
};

}  // namespace unspool
