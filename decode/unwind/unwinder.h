// Unwinds one frame as RtlLookupFunctionEntry and RtlVirtualUnwind do. Allocates nothing.
#pragma once

#include <concepts>

#include "decode/registers.h"
#include "decode/tables/unwind_info.h"
#include "decode/unwind/memory.h"

namespace unspool {

/// Which rule the unwinder applied.
enum class Region : uint8_t { kLeaf, kProlog, kBody, kEpilog };

/// The stack address that each value was read from; zero for a register that was left alone.
struct Locations {
  uint64_t rip = 0;
  std::array<uint64_t, kRegisterCount> gpr{};
  std::array<uint64_t, kRegisterCount> xmm{};
  ApxRegisters apx{};
};

struct Handler {
  Rva routine = 0;
  Rva data = 0;
  /// The passes that it is called in: `kFlagExceptionHandler`, `kFlagTerminationHandler` or both.
  uint8_t flags = 0;
};

struct Frame {
  Context caller;
  Locations found_at;
  /// Meaningful in the body only. In an epilog it differs between versions of Windows.
  uint64_t establisher_frame = 0;
  /// The entry that covers RIP, with indirection resolved; nothing for a leaf.
  std::optional<RuntimeFunction> entry;
  /// Nothing in the primary prolog and in epilogs.
  std::optional<Handler> handler;
  Region region = Region::kLeaf;
  /// The caller's RIP and RSP came from a machine frame, so RIP is not a return address.
  bool machine_frame = false;
  /// Another reading of version 3, whose algorithm is not published, may give another answer.
  bool rests_on_open_point = false;
  /// The caller's R30 and R31. Only a version 3 record restores them. One that is left alone is as it was in
  /// the ApxContext, and zero if a plain Context was given.
  ApxRegisters apx{};

  ApxContext apx_caller() const { return {caller, apx}; }
};

/// Recovers the caller's context. A return address is passed as it is, not less one.
/// A RIP that no entry of `module` covers is in a leaf.
UnwindResult<Frame> unwind_frame(const Module& module, const Context& context, const Memory& stack);

/// The same for an entry that the caller has looked up, or for a leaf if it is null.
UnwindResult<Frame> unwind_frame(const Module& module, const RuntimeFunction* entry, const Context& context,
                                 const Memory& stack);

/// The same with R30 and R31.
UnwindResult<Frame> unwind_apx_frame(const Module& module, const RuntimeFunction* entry,
                                     const ApxContext& context, const Memory& stack);

// An ApxContext picks that by itself. These are templates so that a list in braces still means a Context.
template <std::same_as<ApxContext> Registers>
UnwindResult<Frame> unwind_frame(const Module& module, const RuntimeFunction* entry, const Registers& context,
                                 const Memory& stack) {
  return unwind_apx_frame(module, entry, context, stack);
}

template <std::same_as<ApxContext> Registers>
UnwindResult<Frame> unwind_frame(const Module& module, const Registers& context, const Memory& stack) {
  const std::optional<Rva> rva = module.to_rva(context.rip);
  return unwind_apx_frame(module, rva ? module.find_entry(*rva) : nullptr, context, stack);
}

std::string_view region_name(Region region);

}  // namespace unspool
