#include "emu/explore/ledger.h"

#include <fmt/format.h>

namespace unspool {

std::string describe(const Ledger::Entry& entry) {
  switch (entry.assumption) {
    case Assumption::kInvalidInstruction:
      return fmt::format("a path leads to {:#x}, where there is no instruction that unspool knows",
                         entry.rva);
    case Assumption::kUnknownTargets:
      return fmt::format("the targets of the jump at {:#x} are not known", entry.rva);
    case Assumption::kRunsOffEnd:
      return fmt::format("a path runs off the end of the function after {:#x}, with its frame live",
                         entry.rva);
    case Assumption::kUncertainStore:
      return fmt::format(
          "the store at {:#x} may overwrite a save, but where it goes is not known for each path", entry.rva);
    case Assumption::kLongLoop:
      return fmt::format(
          "the store at {:#x} may overwrite a save, in a loop that passes the bound of {} steps", entry.rva,
          kLoopSteps);
    case Assumption::kTooManySteps:
      return fmt::format("exploring it passes the bound of {} steps and {} for each instruction, at {:#x}",
                         kBaseSteps, kStepsPerInstruction, entry.rva);
    case Assumption::kTooManyArms:
      return fmt::format("the table of the jump at {:#x} passes the bound of {} switch arms", entry.rva,
                         kMostArms);
    case Assumption::kUnexplainedCode:
      break;
  }
  return fmt::format("no path leads to {:#x}", entry.rva);
}

}  // namespace unspool
