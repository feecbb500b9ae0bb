// The two passes of exception dispatch. Neither returns to its caller in the guest: each ends by resuming
// some context, or by ending the run.
#pragma once

#include "emu/run/process.h"

namespace unspool {

/// The search: calls each frame's exception handler, from `origin` outwards.
void dispatch_exception(Process& process, ExceptionRecord record, ApxContext origin);

/// The arguments of RtlUnwindEx. The last three are guest addresses, and may be zero.
struct UnwindRequest {
  uint64_t target_frame = 0;
  uint64_t target_ip = 0;
  uint64_t return_value = 0;
  uint64_t record = 0;
  uint64_t context = 0;
  uint64_t history_table = 0;
};

/// The unwind: calls each frame's termination handler, from `origin` up to the target, and resumes there.
void unwind_to_target(Process& process, UnwindRequest request, const ApxContext& origin);

/// RtlRestoreContext. `record` is a guest address, or zero.
void restore_context(Process& process, ContextRecord context, uint64_t record);

}  // namespace unspool
