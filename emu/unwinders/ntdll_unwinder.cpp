// Calls RtlLookupFunctionEntry and RtlVirtualUnwind in an ntdll.dll, inside an emulator of its own.
#include <fmt/format.h>

#include "decode/image/binary.h"
#include "emu/host/files.h"
#include "emu/machine/records.h"
#include "emu/machine/trusted_cpu.h"
#include "emu/unwinders/ntdll_image.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {
namespace {

/// In basic blocks. An unwinder that has hung is likely to do so often, and gets less: still enough for a
/// chain of 32 records with dozens of codes.
constexpr uint64_t kBlockBudget = 100'000;
constexpr uint64_t kBudgetAfterHang = 5'000;

// The memory that the call works in, and the places in it.
constexpr uint64_t kWork = 0x7ffd'0000'0000;
constexpr uint64_t kTebAt = 0;
constexpr uint64_t kPebAt = 0x4000;
constexpr uint64_t kContextAt = 0x8000;
constexpr uint64_t kOutputsAt = 0x8810;
constexpr uint64_t kRspAt = 0x1ff08;
constexpr uint64_t kWorkSize = 0x20000;
/// KUSER_SHARED_DATA, which reads as zeros here.
constexpr uint64_t kSharedData = 0x7ffe0000;

/// The rows of the module, which an object or a case keeps in no section.
constexpr uint64_t kTableAt = 0x7ffc'0000'0000;

/// What RtlVirtualUnwind writes through its last three arguments.
struct UnwindOutputs {
  uint64_t handler_data = 0;
  uint64_t establisher_frame = 0;
  /// KNONVOLATILE_CONTEXT_POINTERS.
  std::array<uint64_t, kRegisterCount> xmm_pointers{};
  std::array<uint64_t, kRegisterCount> gpr_pointers{};
};

/// A row of KiUserInvertedFunctionTable.
struct InvertedRow {
  uint64_t table;
  uint64_t image_base;
  uint32_t image_size;
  uint32_t table_size;
};
constexpr uint64_t kFirstInvertedRow = 0x10;

class NtdllUnwinder final : public ForeignUnwinder, private Bus {
 public:
  explicit NtdllUnwinder(const LoadedNtdll& ntdll)
      : ntdll_(ntdll),
        cpu_(kNtdllBase + ntdll.code.begin, head(tail(ntdll.bytes, ntdll.code.begin), ntdll.code.size()),
             kWork + kTebAt) {
    store<uint64_t>(work_, kTebAt + 0x8, kWork + kWorkSize);
    store<uint64_t>(work_, kTebAt + 0x30, kWork + kTebAt);
    store<uint64_t>(work_, kTebAt + 0x60, kWork + kPebAt);
  }

  Abilities abilities() const override { return {.outputs = kAllOutputs}; }

  /// RtlVirtualUnwind looks up the targets of jumps, so the DLL must know the module as its loader would.
  void set_module(const Module* module) override {
    module_ = module;
    if (module != nullptr && ntdll_.inverted_table != 0) {
      store<uint32_t>(ntdll_.bytes, ntdll_.inverted_table, 1);
      store(ntdll_.bytes, ntdll_.inverted_table + kFirstInvertedRow,
            InvertedRow{kTableAt, module->image_base, UINT32_MAX, static_cast<uint32_t>(table().size())});
    }
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    for (size_t index = 0; index < questions.size(); ++index) {
      question_ = &questions[index];
      answers[index] = unwind();
    }
  }

 private:
  using Exit = TrustedCpu::Exit;
  using Outcome = TrustedCpu::Outcome;

  Answer unwind() {
    const Context& context = question_->context;
    bad_address_.reset();
    const std::array<uint64_t, 4> search = {context.rip, kWork + kOutputsAt};
    const Exit lookup = ntdll_.own_lookup != 0 ? call(ntdll_.own_lookup, search)
                                               : Exit{Outcome::kReturned, 0, look_up_entry(search)};
    if (lookup.outcome != Outcome::kReturned) {
      return failure(lookup);
    }
    if (lookup.rax == 0) {
      return unwind_leaf();
    }
    store(work_, kContextAt, ContextRecord::from(context));
    store(work_, kOutputsAt, UnwindOutputs());
    const Exit exit =
        call(ntdll_.virtual_unwind, {question_->handler_type, module_->image_base, context.rip, lookup.rax});
    return exit.outcome == Outcome::kReturned ? success(exit.rax) : failure(exit);
  }

  Answer success(uint64_t handler) const {
    const auto outputs = field<UnwindOutputs>(work_, kOutputsAt);
    return {.status = Answer::kUnwound,
            .caller = field<ContextRecord>(work_, kContextAt).to_context(),
            // A DLL that only recovers the context leaves even the establisher frame unwritten.
            .outputs = outputs.establisher_frame != 0 ? kAllOutputs : Aspects{0},
            .handler = handler,
            .handler_data = outputs.handler_data,
            .establisher_frame = outputs.establisher_frame,
            .found_at = {.gpr = outputs.gpr_pointers, .xmm = outputs.xmm_pointers}};
  }

  /// The leaf rule is the job of RtlVirtualUnwind's caller.
  Answer unwind_leaf() const {
    Answer answer{Answer::kUnwound, question_->context};
    std::array<uint8_t, 8> top{};
    question_->read(*module_, answer.caller.gpr[kRsp], top);
    answer.caller.rip = std::bit_cast<uint64_t>(top);
    answer.caller.gpr[kRsp] += 8;
    return answer;
  }

  Exit call(Rva function, const std::array<uint64_t, 4>& arguments) {
    // The return address, the home area, and then RtlVirtualUnwind's last four arguments.
    const std::array<uint64_t, 9> frame = {TrustedCpu::return_address(),
                                           0,
                                           0,
                                           0,
                                           0,
                                           kWork + kContextAt,
                                           kWork + kOutputsAt,
                                           kWork + kOutputsAt + offsetof(UnwindOutputs, establisher_frame),
                                           kWork + kOutputsAt + offsetof(UnwindOutputs, xmm_pointers)};
    store(work_, kRspAt, frame);
    Exit exit = cpu_.call(kNtdllBase + function, kWork + kRspAt, arguments, budget_, *this);
    for (;;) {
      const std::optional<HostedExport> hosted = hosted_at(exit);
      if (hosted == HostedExport::kLookupEntry) {
        exit = cpu_.return_with(look_up_entry(cpu_.arguments()));
      } else if (hosted == HostedExport::kLookupTable) {
        exit = cpu_.return_with(look_up_table(cpu_.arguments()));
      } else {
        return exit;
      }
    }
  }

  std::optional<HostedExport> hosted_at(const Exit& exit) const {
    const auto found = ntdll_.hosted.find(exit.rip - kNtdllBase);
    return exit.outcome == Outcome::kHalted && found != ntdll_.hosted.end() ? std::optional(found->second)
                                                                            : std::nullopt;
  }

  /// RtlLookupFunctionEntry(pc, &base, history).
  uint64_t look_up_entry(const std::array<uint64_t, 4>& arguments) {
    const std::optional<Rva> rva = module_->to_rva(arguments[0]);
    const RuntimeFunction* row = rva ? module_->find_entry(*rva) : nullptr;
    if (row == nullptr) {
      return 0;
    }
    put(arguments[1], module_->image_base);
    return row->is_indirect() ? module_->image_base + row->unwind_info - 1
                              : kTableAt + ((row - module_->table.data()) * sizeof(RuntimeFunction));
  }

  /// RtlLookupFunctionTable(pc, &base, &size).
  uint64_t look_up_table(const std::array<uint64_t, 4>& arguments) {
    if (!module_->to_rva(arguments[0])) {
      return 0;
    }
    put(arguments[1], module_->image_base);
    put(arguments[2], static_cast<uint32_t>(table().size()));
    return kTableAt;
  }

  template <class T>
  void put(uint64_t address, T value) {
    write(address, std::bit_cast<std::array<uint8_t, sizeof(T)>>(value));
  }

  Answer failure(const Exit& exit) {
    Answer answer{Answer::kGaveUp};
    if (exit.outcome == Outcome::kOutOfBudget) {
      answer.fail(Answer::kHang, "it does not return");
      budget_ = kBudgetAfterHang;
    } else if (exit.outcome == Outcome::kMemoryFault) {
      answer.fail(Answer::kWildRead, bad_address_ ? fmt::format("it accesses {:#x}", *bad_address_)
                                                  : "it accesses a kernel address");
    } else if (hosted_at(exit) != HostedExport::kRaise) {
      answer.fail(Answer::kFault, fmt::format("it faults at RVA {:#x} of ntdll", exit.rip - kNtdllBase));
    }
    return answer;
  }

  Bytes table() const {
    return {reinterpret_cast<const uint8_t*>(module_->table.data()),
            module_->table.size() * sizeof(RuntimeFunction)};
  }

  /// The part of the unwinder's own memory that an access covers; empty if it is elsewhere.
  std::span<uint8_t> own(uint64_t address, size_t size) {
    if (slice(work_, address - kWork, size)) {
      return std::span(work_).subspan(address - kWork, size);
    }
    return slice(ntdll_.bytes, address - kNtdllBase, size)
               ? std::span(ntdll_.bytes).subspan(address - kNtdllBase, size)
               : std::span<uint8_t>();
  }

  bool read(uint64_t address, std::span<uint8_t> bytes) override {
    const Bytes source =
        slice(table(), address - kTableAt, bytes.size()).value_or(own(address, bytes.size()));
    std::ranges::copy(source, bytes.begin());
    return note(address, !source.empty() || question_->read(*module_, address, bytes) ||
                             address - kSharedData < 0x1000);
  }

  bool write(uint64_t address, Bytes bytes) override {
    const std::span<uint8_t> target = own(address, bytes.size());
    std::ranges::copy(head(bytes, target.size()), target.begin());
    return note(address, !target.empty());
  }

  bool note(uint64_t address, bool accessed) {
    if (!accessed && !bad_address_) {
      bad_address_ = address;
    }
    return accessed;
  }

  LoadedNtdll ntdll_;
  TrustedCpu cpu_;
  std::vector<uint8_t> work_ = std::vector<uint8_t>(kWorkSize);
  const Module* module_ = nullptr;
  const Question* question_ = nullptr;
  std::optional<uint64_t> bad_address_;
  uint64_t budget_ = kBlockBudget;
};

class NtdllSource final : public UnwinderSource {
 public:
  explicit NtdllSource(LoadedNtdll ntdll) : ntdll_(std::move(ntdll)) {}
  std::unique_ptr<ForeignUnwinder> create() const override { return std::make_unique<NtdllUnwinder>(ntdll_); }

 private:
  LoadedNtdll ntdll_;
};

}  // namespace

OpenedUnwinder open_ntdll(const std::string& path) {
  const Result<FileContents> file = read_file(path);
  if (!file) {
    return fail(file.error());
  }
  return read_module(file->bytes)
      .and_then(load_ntdll)
      .map([](LoadedNtdll ntdll) -> std::shared_ptr<const UnwinderSource> {
        return std::make_shared<NtdllSource>(std::move(ntdll));
      });
}

}  // namespace unspool
