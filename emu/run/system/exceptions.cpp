// The imports that raise exceptions, unwind, and register function tables.
#include <utility>

#include "emu/run/dispatcher.h"
#include "emu/run/system/jump_buffer.h"
#include "emu/run/system/services.h"

namespace unspool {
namespace {

Returned raise_exception(ServiceCall& call) {
  ExceptionRecord record{.code = call.argument32(0),
                         .flags = call.argument32(1) & ExceptionRecord::kNoncontinuable,
                         .address = call.caller().rip};
  const uint64_t parameters = call.argument(3);
  record.parameter_count = parameters != 0 ? std::min<uint32_t>(call.argument32(2), 15) : 0;
  for (size_t index = 0; index < record.parameter_count; ++index) {
    record.parameters[index] = call.get<uint64_t>(parameters + (8 * index));
  }
  if (!call.fault()) {
    dispatch_exception(call.process, record, call.caller());
  }
  return std::nullopt;
}

Returned raise_record(ServiceCall& call) {
  auto record = call.get<ExceptionRecord>(call.argument(0));
  record.address = call.caller().rip;
  if (!call.fault()) {
    dispatch_exception(call.process, record, call.caller());
  }
  return std::nullopt;
}

Returned capture_context(ServiceCall& call) {
  ContextRecord context = ContextRecord::from(call.caller());
  context.eflags = call.process.thread.eflags;
  call.put(call.argument(0), context);
  return call.caller().gpr[kRax];
}

Returned restore(ServiceCall& call) {
  const auto context = call.get<ContextRecord>(call.argument(0));
  if (!call.fault()) {
    restore_context(call.process, context, call.argument(1));
  }
  return std::nullopt;
}

Returned unwind(ServiceCall& call) {
  unwind_to_target(call.process, {call.argument(0), call.argument(1), call.argument(3), call.argument(2)},
                   call.caller());
  return std::nullopt;
}

Returned unwind_ex(ServiceCall& call) {
  const UnwindRequest request{call.argument(0), call.argument(1), call.argument(3),
                              call.argument(2), call.argument(4), call.argument(5)};
  if (!call.fault()) {
    unwind_to_target(call.process, request, call.caller());
  }
  return std::nullopt;
}

Returned lookup_function_entry(ServiceCall& call) {
  const std::optional<FoundFunction> found = call.process.tables.find(call.argument(0));
  if (!found) {
    return 0;
  }
  call.put(call.argument(1), found->module->image_base);
  return found->entry.is_indirect() ? found->module->image_base + found->entry.unwind_info - 1
                                    : found->row_address;
}

/// KNONVOLATILE_CONTEXT_POINTERS: the XMM registers, and then the general ones.
void write_locations(ServiceCall& call, uint64_t pointers, const Locations& locations) {
  for (size_t reg = 0; pointers != 0 && reg < kRegisterCount; ++reg) {
    if (locations.xmm[reg] != 0) {
      call.put(pointers + (8 * reg), locations.xmm[reg]);
    }
    if (locations.gpr[reg] != 0 && reg != kRsp) {
      call.put(pointers + (8 * (kRegisterCount + reg)), locations.gpr[reg]);
    }
  }
}

Returned virtual_unwind(ServiceCall& call) {
  Process& process = call.process;
  const uint64_t base = call.argument(1);
  auto record = call.get<ContextRecord>(call.argument(4));
  ApxContext context = record.to_context();
  context.rip = call.argument(2);
  // A registered table knows the function's other fragments, which tells a local jump from a tail call.
  std::shared_ptr<const Module> module = process.tables.module_at(context.rip);
  if (module == nullptr || module->image_base != base) {
    module = std::make_shared<const Module>(process.view_from(base));
  }
  const RuntimeFunction row =
      call.argument(3) != 0 ? call.get<RuntimeFunction>(call.argument(3)) : RuntimeFunction{};
  const UnwindResult<Frame> frame =
      unwind_frame(*module, call.argument(3) != 0 ? &row : nullptr, context, LiveStack(process.memory, 0));
  if (call.fault() || !frame) {
    if (!call.fault()) {
      process.end(RunReport::kFailed, "RtlVirtualUnwind fails: " + describe(frame.error()));
    }
    return std::nullopt;
  }
  record.gpr = frame->caller.gpr;
  record.xmm = frame->caller.xmm;
  record.apx = frame->apx;
  record.rip = frame->caller.rip;
  call.put(call.argument(4), record);
  call.put(call.argument(6), frame->establisher_frame);
  write_locations(call, call.argument(7), frame->found_at);
  if (!frame->handler || (frame->handler->flags & call.argument32(0)) == 0) {
    return 0;
  }
  call.put(call.argument(5), base + frame->handler->data);
  return base + frame->handler->routine;
}

Returned add_function_table(ServiceCall& call) {
  Module memory = call.process.view_from(call.argument(2));
  for (uint32_t row = 0; row < call.argument32(1) && !call.fault(); ++row) {
    memory.table.push_back(call.get<RuntimeFunction>(call.argument(0) + (row * sizeof(RuntimeFunction))));
  }
  call.process.tables.add_table(std::move(memory), call.argument(0));
  call.process.shadow.forget_verification();
  return 1;
}

Returned install_table_callback(ServiceCall& call) {
  // The two low bits tell an identifier from the address of a table.
  if ((call.argument(0) & 3U) != 3) {
    return 0;
  }
  Process& process = call.process;
  const auto lookup = [&process, function = call.argument(3), context = call.argument(4)](uint64_t pc) {
    return process.call_table_callback(function, pc, context);
  };
  process.tables.add_callback(call.argument(0), process.view_from(call.argument(1)), call.argument32(2),
                              lookup);
  process.shadow.forget_verification();
  return 1;
}

Returned delete_function_table(ServiceCall& call) {
  call.process.shadow.forget_verification();
  return call.process.tables.remove(call.argument(0)) ? 1 : 0;
}

Returned pc_to_file_header(ServiceCall& call) {
  const LoadedImage* image = call.process.program.image_at(call.argument(0));
  const uint64_t base = image != nullptr ? image->base() : 0;
  call.put(call.argument(1), base);
  return base;
}

Returned capture_back_trace(ServiceCall& call) {
  uint64_t skipped = 0;
  uint64_t count = 0;
  ApxContext context = call.caller();
  while (context.rip != Process::kSystemReturn && count < (call.argument(1) & UINT16_MAX) &&
         call.process.spend(1)) {
    if (skipped++ >= call.argument32(0)) {
      call.put(call.argument(2) + (8 * count++), context.rip);
    }
    const UnwindResult<WalkedFrame> frame =
        walk_frame(call.process.tables, context, LiveStack(call.process.memory, context.gpr[kRsp]));
    if (!frame) {
      break;
    }
    context = frame->unwound.apx_caller();
  }
  return count;
}

Returned set_jump(ServiceCall& call) {
  call.put(call.argument(0), JumpBuffer::from(call.caller(), call.argument(1)));
  return 0;
}

/// It unwinds, unless `setjmp` was given no frame.
Returned long_jump(ServiceCall& call) {
  Process& process = call.process;
  const auto buffer = call.get<JumpBuffer>(call.argument(0));
  if (call.fault()) {
    return std::nullopt;
  }
  const uint64_t value = call.argument32(1) != 0 ? call.argument32(1) : 1;
  const uint64_t record = process.reserve(sizeof(ExceptionRecord));
  call.put(record, ExceptionRecord{
                       .code = status::kLongJump, .parameter_count = 1, .parameters = {call.argument(0)}});
  if (buffer.frame != 0) {
    unwind_to_target(process, {buffer.frame, buffer.rip, value, record}, call.caller());
    return std::nullopt;
  }
  ContextRecord context = ContextRecord::from(call.caller());
  context.gpr[kRax] = value;
  restore_context(process, context, record);
  return std::nullopt;
}

/// A handler's own address is its handle.
Returned add_vectored_handler(ServiceCall& call) {
  std::vector<uint64_t>& handlers = call.process.system.vectored_handlers;
  call.process.spend(handlers.size());
  handlers.insert(call.argument32(0) != 0 ? handlers.begin() : handlers.end(), call.argument(1));
  return call.argument(1);
}

Returned remove_vectored_handler(ServiceCall& call) {
  std::vector<uint64_t>& handlers = call.process.system.vectored_handlers;
  const auto handler = std::ranges::find(handlers, call.argument(0));
  if (handler == handlers.end()) {
    return 0;
  }
  handlers.erase(handler);
  return 1;
}

Returned set_unhandled_filter(ServiceCall& call) {
  return std::exchange(call.process.system.unhandled_filter, call.argument(0));
}

Returned ask_unhandled_filter(ServiceCall& call) {
  const uint64_t filter = call.process.system.unhandled_filter;
  const Returned answer = filter != 0 ? call.call_back(filter, {call.argument(0)}) : 0;
  return answer && static_cast<uint32_t>(*answer) == 0 ? 1 : answer;
}

constexpr auto kExceptionServices = std::to_array<NamedService>({
    {"RaiseException", raise_exception},
    {"RtlRaiseException", raise_record},
    {"RtlCaptureContext", capture_context},
    {"RtlRestoreContext", restore},
    {"RtlUnwind", unwind},
    {"RtlUnwindEx", unwind_ex},
    {"RtlLookupFunctionEntry", lookup_function_entry},
    {"RtlVirtualUnwind", virtual_unwind},
    {"RtlAddFunctionTable", add_function_table},
    {"RtlInstallFunctionTableCallback", install_table_callback},
    {"RtlDeleteFunctionTable", delete_function_table},
    {"RtlPcToFileHeader", pc_to_file_header},
    {"RtlCaptureStackBackTrace", capture_back_trace},
    {"__C_specific_handler", c_specific_handler},
    {"setjmp _setjmp _setjmpex __intrinsic_setjmp __intrinsic_setjmpex", set_jump},
    {"longjmp", long_jump},
    {"AddVectoredExceptionHandler RtlAddVectoredExceptionHandler", add_vectored_handler},
    {"RemoveVectoredExceptionHandler RtlRemoveVectoredExceptionHandler", remove_vectored_handler},
    {"SetUnhandledExceptionFilter", set_unhandled_filter},
    {"UnhandledExceptionFilter", ask_unhandled_filter},
    {"_XcptFilter _seh_filter_exe _seh_filter_dll __CppXcptFilter", gives<0>},
});

}  // namespace

std::span<const NamedService> exception_services() {
  return kExceptionServices;
}

}  // namespace unspool
