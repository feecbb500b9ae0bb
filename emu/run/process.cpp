#include "emu/run/process.h"

#include "emu/check/comparison.h"
#include "emu/run/dispatcher.h"
#include "emu/run/start.h"
#include "emu/run/system/services.h"

namespace unspool {
namespace {

constexpr size_t kDeepestCalls = 100'000;
/// Each costs the host's stack too.
constexpr size_t kDeepestSystemCalls = 100;
constexpr size_t kLongestTrace = 64;
constexpr std::array<Gpr, 4> kArgumentRegisters = {kRcx, kRdx, kR8, kR9};

/// Windows's own DLLs would only ask for more of Windows.
bool may_be_given(std::string_view dll) {
  constexpr std::array<std::string_view, 10> kOfWindows = {
      "",          "advapi32.dll", "bcrypt.dll",   "gdi32.dll",  "msvcrt.dll",
      "ole32.dll", "shell32.dll",  "ucrtbase.dll", "user32.dll", "ws2_32.dll"};
  return !is_kernel_library(dll) && !dll.starts_with("api-ms-") && std::ranges::count(kOfWindows, dll) == 0;
}

/// For an import that is left out on purpose. Otherwise empty.
std::string_view why_missing(std::string_view name) {
  constexpr auto kReasons = std::to_array<std::pair<std::string_view, std::string_view>>({
      {" fopen fopen_s _wfopen freopen tmpfile _open _wopen _sopen remove rename CreateFileA CreateFileW ",
       "there are no files"},
      {" CreateThread _beginthread _beginthreadex ", "there is only one thread"},
      {" ConvertThreadToFiber ConvertThreadToFiberEx CreateFiber CreateFiberEx ", "there are no fibers"},
      {" _tls_index __tlregdtor __tls_guard __dyn_tls_on_demand_init ",
       "an object with thread_local variables must be linked first"},
  });
  const auto* row = std::ranges::find_if(kReasons, [&](const auto& one) {
    return one.first.find(fmt::format(" {} ", name)) != std::string::npos;
  });
  return row != kReasons.end() ? row->second : "";
}

std::string place_in(const Module& module, Rva rva) {
  const RuntimeFunction* entry = module.find_entry(rva);
  const auto after = std::ranges::upper_bound(module.symbols, rva, {}, &Symbol::rva);
  const Rva nearest = after != module.symbols.begin() ? std::prev(after)->rva : 0;
  const Rva start = entry != nullptr ? entry->begin : nearest;
  const std::string_view name = module.name_at(start);
  if (name.empty()) {
    return fmt::format("rva {:#x}", rva);
  }
  return start == rva ? std::string(name) : fmt::format("{}+{:#x}", name, rva - start);
}

}  // namespace

Process::Process(LoadedProgram& loaded, GuestMemory& guest_memory, const RunOptions& options,
                 Workbench& bench)
    : memory(guest_memory),
      thread(bench, memory, loaded.teb),
      heap(memory, loaded.end),
      program(loaded),
      options_(options) {
  bench.cpu.reset();
  bench.decoder.trim();
  for (const LoadedImage& image : program.images) {
    tables.add_image(image.module, image.table_address);
  }
}

RunReport Process::run() {
  thread.registers = callers_context();
  for (const Gpr reg : kVolatileGprs) {
    thread.registers.gpr[reg] = 0;
  }
  if (const std::optional<uint64_t> rax = start_program(*this, options_)) {
    finish(*rax);
  }
  end(RunReport::kStopped, "the program resumes above the frame of its entry function");
  report_.has_read_mxcsr = thread.has_read_mxcsr();
  return std::move(report_);
}

uint64_t Process::reserve(uint64_t size) {
  uint64_t& rsp = thread.registers.gpr[kRsp];
  rsp = (rsp - size) & ~uint64_t{15};
  return rsp;
}

std::optional<uint64_t> Process::call(uint64_t function, std::span<const uint64_t> arguments,
                                      SystemFrame frame) {
  ApxContext& registers = thread.registers;
  const uint64_t old_rsp = registers.gpr[kRsp];
  frame.rsp = reserve(8 * std::max<size_t>(arguments.size(), 4));
  bool has_room = memory.put(frame.rsp - 8, kSystemReturn);
  for (size_t index = 0; index < arguments.size(); ++index) {
    if (index < kArgumentRegisters.size()) {
      registers.gpr[kArgumentRegisters[index]] = arguments[index];
    } else {
      has_room = has_room && memory.put(frame.rsp + (8 * index), arguments[index]);
    }
  }
  if (!has_room || frames_.size() == kDeepestSystemCalls) {
    end(RunReport::kFailed, has_room ? "stack overflow: exceptions are nested 100 deep"
                                     : "there is no stack at RSP to call a handler on");
    return std::nullopt;
  }
  registers.rip = kSystemReturn;
  shadow.push_call(registers, function);
  registers.gpr[kRsp] -= 8;
  registers.rip = function;
  thread.eflags = 0x202;
  frames_.push_back(frame);
  // `ret N` leaves RSP higher, and so does a resumption further up.
  const auto is_left = [&] {
    return registers.gpr[kRsp] >= frame.rsp &&
           (frame.kind != SystemFrame::kRoot || registers.rip == kSystemReturn);
  };
  while (!has_ended_ && !is_left()) {
    step();
  }
  frames_.pop_back();
  if (has_ended_ || registers.rip != kSystemReturn) {
    return std::nullopt;
  }
  registers.gpr[kRsp] = old_rsp;
  return registers.gpr[kRax];
}

std::optional<FunctionTables::Row> Process::call_table_callback(uint64_t function, uint64_t pc,
                                                                uint64_t context) {
  const bool leaves_no_trace = is_checking_ && !is_on_the_side_;
  const ApxContext interrupted = thread.registers;
  const uint32_t eflags = thread.eflags;
  const auto volatile_apx = thread.volatile_apx;
  if (leaves_no_trace) {
    memory.checkpoint();
    is_on_the_side_ = true;
  }
  // Clear of whatever the interrupted code keeps below RSP.
  reserve(0x100);
  shadow.push(thread.registers, true);
  const uint64_t rsp = thread.registers.gpr[kRsp];
  const std::optional<uint64_t> row =
      call(function, std::array{pc, context}, {SystemFrame::kCallback, interrupted});
  if (!row) {
    end(RunReport::kStopped, "a function table callback does not return");
  }
  shadow.resume_at(rsp);
  thread.registers = interrupted;
  thread.eflags = eflags;
  thread.volatile_apx = volatile_apx;
  const std::optional<RuntimeFunction> entry = memory.get<RuntimeFunction>(row.value_or(0));
  if (leaves_no_trace) {
    memory.rollback();
    is_on_the_side_ = false;
  }
  return entry ? std::optional(FunctionTables::Row{*entry, row.value_or(0)}) : std::nullopt;
}

std::optional<SystemFrame> Process::system_frame_at(const ApxContext& context) const {
  const auto frame = std::ranges::find(frames_, context.gpr[kRsp], &SystemFrame::rsp);
  return context.rip == kSystemReturn && frame != frames_.end() ? std::optional(*frame) : std::nullopt;
}

void Process::resume(const ApxContext& context) {
  thread.registers = context;
  shadow.resume_at(context.gpr[kRsp]);
  if (injection && injection->has_happened && context.gpr[kRsp] >= injection->rsp) {
    settle_injection(context.rip != kSystemReturn);
  }
}

void Process::settle_injection(bool is_caught) {
  if (injection && !has_ended_) {
    injection->is_settled = true;
    injection->is_caught = is_caught;
    end(RunReport::kStopped, "the injected exception is settled");
  }
}

void Process::step() {
  const uint64_t rip = thread.registers.rip;
  if (const auto stub = program.stubs.find(rip); stub != program.stubs.end()) {
    return spend(1) ? serve_import(stub->second) : void();
  }
  if (injection && !injection->has_happened && report_.instructions == injection->step) {
    injection->has_happened = true;
    injection->rip = rip;
    injection->rsp = thread.registers.gpr[kRsp];
    return dispatch_exception(*this, access_violation(rip, {}), thread.registers);
  }
  if (!is_on_the_side_ && !injection) {
    check_stack();
  }
  if (spend(1)) {
    execute();
  }
}

/// Callbacks that run only because the stack is checked have a larger budget of their own.
bool Process::spend(uint64_t instructions) {
  (is_on_the_side_ ? steps_on_the_side_ : report_.instructions) += instructions;
  if (report_.instructions > options_.budget || steps_on_the_side_ / 16 > options_.budget) {
    end(RunReport::kStopped, fmt::format("the budget of {} instructions is used up", options_.budget));
  }
  return !has_ended_;
}

void Process::execute() {
  const uint64_t rip = thread.registers.rip;
  switch (thread.step()) {
    case Thread::Step::kDone:
      return thread.has_jumped_with_new_rsp() ? note_jump_with_new_rsp() : void();
    case Thread::Step::kCalled:
      return note_call();
    case Thread::Step::kReturned:
      return shadow.resume_at(thread.registers.gpr[kRsp]);
    case Thread::Step::kException:
      return raise(thread.exception());
    case Thread::Step::kFastFail:
      return end(
          RunReport::kFailed,
          fmt::format("__fastfail({}) at {}", static_cast<uint32_t>(thread.registers.gpr[kRcx]), place(rip)));
    case Thread::Step::kUnsupported:
      if (disassemble(memory.code_at(rip), 0).text == "(bad)") {
        return end(RunReport::kStopped,
                   fmt::format("the bytes at {} are no instruction that unspool knows", place(rip)));
      }
      return end(
          RunReport::kStopped,
          fmt::format("`{}` at {} cannot be executed exactly",
                      disassemble(memory.code_at(rip), static_cast<Rva>(rip - program.main().base())).text,
                      place(rip)));
  }
}

void Process::note_call() {
  ApxContext caller = thread.registers;
  caller.rip = memory.get<uint64_t>(caller.gpr[kRsp]).value_or(0);
  caller.gpr[kRsp] += 8;
  // Frames that were left without a return, as a hand-written longjmp leaves them.
  shadow.resume_at(caller.gpr[kRsp]);
  shadow.push_call(caller, thread.registers.rip);
  if (shadow.callers().size() > kDeepestCalls) {
    end(RunReport::kFailed, fmt::format("stack overflow: calls are nested {} deep", kDeepestCalls));
  }
}

void Process::raise(const ExceptionRecord& record) {
  const uint64_t address = record.parameters[1];
  const auto after = program.stubs.upper_bound(address);
  if (record.code == status::kAccessViolation && after != program.stubs.begin() &&
      address - std::prev(after)->first < LoadedProgram::kStubSpacing) {
    return stop_at_missing(std::prev(after)->second);
  }
  if (memory.is_stack_full()) {
    return end(RunReport::kFailed, "stack overflow: 64 MiB of the stack are in use");
  }
  dispatch_exception(*this, record, thread.registers);
}

void Process::stop_at_missing(const Stub& stub) {
  std::string reason = fmt::format("the import {} is not provided", stub.name);
  if (may_be_given(stub.dll) && program.library_named(stub.dll) == nullptr) {
    reason += fmt::format(" (--dll can load {})", stub.dll);
  } else if (const std::string_view why = why_missing(stub.name); !why.empty() && !options_.entry) {
    reason += fmt::format(" ({})", why);
  }
  const std::string others = program.describe_missing(stub);
  end(RunReport::kStopped, others.empty() ? reason : fmt::format("{}. Also missing: {}", reason, others));
}

void Process::serve_import(const Stub& stub) {
  if (stub.is_missing()) {
    return stop_at_missing(stub);
  }
  if (stub.service == nullptr) {
    thread.registers.rip = stub.target;
    return;
  }
  const ApxContext entered = thread.registers;
  ServiceCall request(*this);
  shadow.resume_at(request.caller().gpr[kRsp]);
  shadow.push(request.caller(), true);
  const std::optional<uint64_t> result = stub.service(request);
  if (request.fault()) {
    // The service stands for a leaf function, in which the access faults.
    resume(request.caller());
    shadow.push(request.caller());
    thread.registers = entered;
    return raise(access_violation(entered.rip, *request.fault()));
  }
  if (result && !has_ended_) {
    thread.registers = request.caller();
    thread.registers.gpr[kRax] = *result;
    shadow.resume_at(thread.registers.gpr[kRsp]);
  }
}

Module Process::view_from(uint64_t base) {
  Module view;
  view.image_base = base;
  const auto add = [&](uint64_t address, Bytes bytes) {
    const uint64_t start = std::max(address, base);
    if (const std::optional<Rva> rva = view.to_rva(start)) {
      const Bytes visible = head(tail(bytes, start - address), UINT32_MAX - *rva);
      view.sections.push_back({"", {*rva, *rva + static_cast<Rva>(visible.size())}, visible, true, true});
    }
  };
  for (const LoadedImage& image : program.images) {
    for (const Section& section : image.module->sections) {
      add(image.base() + section.range.begin, section.data);
    }
  }
  add(heap.address(), heap.bytes());
  sort_module(view);
  return view;
}

void Process::end(RunReport::Ending ending, std::string reason) {
  if (has_ended_) {
    return;
  }
  has_ended_ = true;
  report_.ending = ending;
  report_.reason = std::move(reason);
  const std::vector<ShadowStack::Caller>& callers = shadow.callers();
  if (callers.empty() || !callers.back().is_interrupted) {
    report_.stack_trace.push_back(place(thread.registers.rip));
  }
  for (auto caller = callers.rbegin(); caller != callers.rend() && report_.stack_trace.size() < kLongestTrace;
       ++caller) {
    if (caller->context.rip != kSystemReturn) {
      report_.stack_trace.push_back(place(caller->context.rip));
    }
  }
}

void Process::finish(uint64_t result) {
  if (!has_ended_) {
    has_ended_ = true;
    report_.rax = result;
  }
}

void Process::print(Stream stream, std::string_view text) {
  constexpr uint64_t kMostOutput = uint64_t{16} << 20U;
  printed_ += text.size();
  if (printed_ > kMostOutput) {
    end(RunReport::kStopped, "the budget of 16 MiB of output is used up");
  }
  if (options_.on_output && !has_ended_ && !is_on_the_side_) {
    options_.on_output(stream, text);
  }
}

std::string Process::place(uint64_t address) const {
  if (const auto stub = program.stubs.find(address); stub != program.stubs.end()) {
    return stub->second.name;
  }
  const LoadedImage* image = program.image_at(address);
  if (image == nullptr || !image->module->is_code(address - image->base())) {
    return fmt::format("{:#x}", address);
  }
  const std::string where = place_in(*image->module, static_cast<Rva>(address - image->base()));
  return image->library != nullptr ? fmt::format("{}!{}", image->library->name, where) : where;
}

}  // namespace unspool
