#include "decode/tables/unwind_error.h"

#include <fmt/format.h>

namespace unspool {

std::string describe(const UnwindError& error) {
  const uint64_t at = error.address;
  switch (error.kind) {
    case UnwindError::kInfoOutOfRange:
      return fmt::format("the unwind info at {:#x} is outside every section", at);
    case UnwindError::kInfoTruncated:
      return fmt::format("the unwind info at {:#x} runs past the end of its section", at);
    case UnwindError::kBadVersion:
    case UnwindError::kVersion3:
      return fmt::format("the unwind info at {:#x} has an unknown version", at);
    case UnwindError::kPayloadOverrun:
      return fmt::format("the unwind info at {:#x} counts more operations or epilogs than its payload holds",
                         at);
    case UnwindError::kNothingToInherit:
      return fmt::format(
          "the first epilog of the unwind info at {:#x} has no operations, and none to inherit", at);
    case UnwindError::kUnknownOpcode:
      return fmt::format("the unwind info at {:#x} has an unknown opcode", at);
    case UnwindError::kCodeTruncated:
      return fmt::format("the last code of the unwind info at {:#x} needs more slots than are counted", at);
    case UnwindError::kChainTooLong:
      return fmt::format("the chain through the unwind info at {:#x} loops or has more than 32 links", at);
    case UnwindError::kBadIndirection:
      return fmt::format(
          "the indirect entry leads to {:#x}, where there is no direct row; Windows follows only one hop",
          at);
    case UnwindError::kStackUnreadable:
      return fmt::format("the stack cannot be read at {:#x}", at);
    case UnwindError::kStackNotAdvancing:
      return fmt::format("unwinding does not move RSP up from {:#x}", at);
  }
  return {};
}

}  // namespace unspool
