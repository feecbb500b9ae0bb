// Calls RtlVirtualUnwind in an ntdll.dll, inside an emulator of its own.
#include <fmt/format.h>

#include "decode/image/binary.h"
#include "decode/tables/chain.h"
#include "emu/check/unwinders/unwinder.h"
#include "emu/host/files.h"
#include "emu/machine/records.h"
#include "emu/machine/trusted_cpu.h"

namespace unspool {
namespace {

/// Microsoft's ntdll.dll has the same preferred base as most DLLs, so it is moved out of their way.
constexpr uint64_t kNtdllBase = 0x7ffe'0000'0000;
constexpr uint64_t kLargestNtdll = uint64_t{64} << 20U;
/// In basic blocks. An unwinder that has hung is likely to do so often, and gets less: still enough for a
/// chain of 32 records with dozens of codes.
constexpr uint64_t kBlockBudget = 100'000;
constexpr uint64_t kBudgetAfterHang = 5'000;

// The memory that the call works in, and the places in it.
constexpr uint64_t kWork = 0x7ffd'0000'0000;
constexpr uint64_t kTebAt = 0;
constexpr uint64_t kPebAt = 0x4000;
constexpr uint64_t kContextAt = 0x8000;
constexpr uint64_t kRowAt = 0x8800;
constexpr uint64_t kOutputsAt = 0x8810;
constexpr uint64_t kRspAt = 0x1ff08;
constexpr uint64_t kWorkSize = 0x20000;
/// KUSER_SHARED_DATA, which reads as zeros here.
constexpr uint64_t kSharedData = 0x7ffe0000;

/// The DLL as it lies in memory.
struct LoadedNtdll {
  std::vector<uint8_t> bytes;
  /// From the first executable page to the last.
  Range code{kNoRva, 0};
  Rva virtual_unwind = 0;
};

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

  void set_module(const Module* module) override { module_ = module; }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    for (size_t index = 0; index < questions.size(); ++index) {
      question_ = &questions[index];
      answers[index] = unwind();
    }
  }

 private:
  /// The lookup is RtlLookupFunctionEntry's job, and the leaf rule is its caller's.
  Answer unwind() {
    const Context& context = question_->context;
    const RuntimeFunction* row = module_->find_entry(static_cast<Rva>(context.rip - module_->image_base));
    if (row != nullptr) {
      const UnwindResult<RuntimeFunction> direct = resolve_indirection(*module_, *row);
      return direct ? call(*direct) : Answer{Answer::kGaveUp};
    }
    Answer answer{Answer::kUnwound, context};
    std::array<uint8_t, 8> top{};
    question_->read(*module_, context.gpr[kRsp], top);
    answer.caller.rip = std::bit_cast<uint64_t>(top);
    answer.caller.gpr[kRsp] += 8;
    return answer;
  }

  Answer call(const RuntimeFunction& row) {
    store(work_, kContextAt, ContextRecord::from(question_->context));
    store(work_, kRowAt, row);
    // The return address, the home area, and then the last four arguments.
    const std::array<uint64_t, 9> frame = {
        TrustedCpu::return_address(), 0, 0, 0, 0, kWork + kContextAt, kWork + kOutputsAt,
        kWork + kOutputsAt + 8,       0};
    store(work_, kRspAt, frame);
    bad_address_.reset();
    const TrustedCpu::Exit exit =
        cpu_.call(kNtdllBase + ntdll_.virtual_unwind, kWork + kRspAt,
                  {0, module_->image_base, question_->context.rip, kWork + kRowAt}, budget_, *this);
    Answer answer{Answer::kUnwound, field<ContextRecord>(work_, kContextAt).to_context()};
    if (exit.outcome == TrustedCpu::Outcome::kOutOfBudget) {
      answer.fail(Answer::kHang, "it does not return");
      budget_ = kBudgetAfterHang;
    } else if (exit.outcome == TrustedCpu::Outcome::kMemoryFault) {
      answer.fail(Answer::kWildRead, bad_address_ ? fmt::format("it accesses {:#x}", *bad_address_)
                                                  : "it accesses a kernel address");
    } else if (exit.outcome == TrustedCpu::Outcome::kException) {
      answer.fail(Answer::kFault, fmt::format("it faults at RVA {:#x} of ntdll", exit.rip - kNtdllBase));
    }
    return answer;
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
    const std::span<uint8_t> source = own(address, bytes.size());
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

Result<LoadedNtdll> load_ntdll(const Module& image) {
  const auto exported = std::ranges::find_if(image.symbols, [](const Symbol& symbol) {
    return symbol.name == "RtlVirtualUnwind" && symbol.kind == SymbolKind::kExported;
  });
  if (exported == image.symbols.end() || !image.is_code(exported->rva)) {
    return fail("not an ntdll.dll: it does not export RtlVirtualUnwind");
  }
  if (image.sections.back().range.end > kLargestNtdll) {
    return fail("too large: an ntdll.dll may take at most 64 MiB");
  }
  LoadedNtdll ntdll{.bytes = std::vector<uint8_t>(align_up(image.sections.back().range.end, 0x1000)),
                    .virtual_unwind = exported->rva};
  for (const Section& section : image.sections) {
    std::ranges::copy(section.data, ntdll.bytes.begin() + section.range.begin);
    if (section.executable) {
      ntdll.code = {std::min(ntdll.code.begin, section.range.begin & ~0xfffU), section.range.end};
    }
  }
  for (const Rva pointer : image.relocations) {
    store(ntdll.bytes, pointer, field<uint64_t>(ntdll.bytes, pointer) + (kNtdllBase - image.image_base));
  }
  return ntdll;
}

}  // namespace

Result<std::shared_ptr<const UnwinderSource>> open_ntdll(const std::string& path) {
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
