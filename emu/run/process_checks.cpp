// How a process checks its stack, and what it holds against the program.
#include "emu/check/comparison.h"
#include "emu/run/jit_diagnosis.h"
#include "emu/run/process.h"

namespace unspool {
namespace {

std::string describe_mismatch(const ShadowStack::Mismatch& found) {
  if (!found.frame) {
    return "the frame cannot be unwound: " + describe(found.frame.error());
  }
  const ApxContext unwound = found.frame->unwound.apx_caller();
  const RegisterSet one = leading_register(wrong_registers(found.truth, unwound));
  if (one == kRspBit) {
    const uint64_t rsp = found.context.gpr[kRsp];
    return fmt::format("caller's RSP is {}, the tables give {}", stack_position(found.truth.gpr[kRsp], rsp),
                       stack_position(unwound.gpr[kRsp], rsp));
  }
  return fmt::format("{} was {:#x} in the caller, the tables give {:#x}", register_name(one),
                     value_of(one, found.truth), value_of(one, unwound));
}

}  // namespace

void Process::check_stack() {
  if (options_.on_step) {
    options_.on_step(thread.registers);
  }
  is_checking_ = true;
  shadow.verify(tables, memory, thread.registers, [this](const ShadowStack::Mismatch& found) {
    if (is_in_libgcc_probe(found)) {
      report_.met_libgcc_probe = true;
    } else if (!mismatched_.contains(found.context.rip)) {
      const std::string when =
          found.depth == 0 ? "" : fmt::format(", seen from {}", place(thread.registers.rip));
      mismatch(found.context.rip, describe_mismatch(found) + when + new_cause(found), found.entered_at);
    }
  });
  is_checking_ = false;
}

/// Each cause is given once, where it first shows.
std::string Process::new_cause(const ShadowStack::Mismatch& found) {
  // Finding a cause may take a pass over all rows, and nobody reads this far.
  constexpr size_t kMostExplained = 100;
  const std::string cause = mismatched_.size() < kMostExplained ? explain_mismatch(*this, found) : "";
  return !cause.empty() && causes_.insert(cause).second ? "; " + cause : "";
}

/// It is known by its code, which is also there when the names have been stripped.
bool Process::is_in_libgcc_probe(const ShadowStack::Mismatch& found) {
  // push rcx; push rax; cmp rax, 0x1000; lea rcx, [rsp+0x18]. The pushes come in either order.
  constexpr std::string_view kAfterPushes("\x48\x3d\0\x10\0\0\x48\x8d\x4c\x24\x18", 11);
  return !options_.entry && as_text(tail(memory.code_at(found.entered_at), 2)).starts_with(kAfterPushes);
}

void Process::mismatch(uint64_t rip, std::string_view text, uint64_t entered_at) {
  // Nobody asked about a DLL that only a forward has brought in, and Wine's jumps between its own frames.
  const LoadedImage* image = program.image_at(rip);
  const bool is_unasked = image != nullptr && image->library != nullptr && image->library->is_fallback;
  if (!has_ended_ && mismatched_.insert(rip).second && !is_unasked) {
    report_.mismatches.push_back(fmt::format("{}: {}", place(rip), text));
    report_.mismatch_places.push_back({rip, entered_at});
    mismatch_times_.push_back(report_.instructions);
  }
}

/// A jump that leaves frames behind ends them, as a return would. While it loads another frame's RBP and
/// RSP there is no true caller, and no table could give one.
void Process::note_jump_with_new_rsp() {
  const ApxContext& registers = thread.registers;
  if (shadow.callers().empty()) {
    return;
  }
  const ApxContext& caller = shadow.callers().back().context;
  if (registers.gpr[kRsp] < caller.gpr[kRsp] || registers.rip == caller.rip) {
    return;
  }
  shadow.resume_at(registers.gpr[kRsp]);
  while (!options_.entry && !mismatch_times_.empty() &&
         report_.instructions - mismatch_times_.back() <= Thread::kLongestNonlocalJump) {
    report_.mismatches.pop_back();
    report_.mismatch_places.pop_back();
    mismatch_times_.pop_back();
    report_.met_nonlocal_jump = true;
  }
}

}  // namespace unspool
