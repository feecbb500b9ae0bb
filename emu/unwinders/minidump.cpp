#include "emu/unwinders/minidump.h"

#include "emu/machine/records.h"
#include "emu/unwinders/image.h"

namespace unspool {
namespace {

// The address space. An image stays at its own base if that is free and outside the stacks.
constexpr uint64_t kFirstMovedImage = 0x400'0000'0000;
constexpr uint64_t kFirstStack = 0x1000'0000'0000;
constexpr uint64_t kLastStack = 0x7000'0000'0000;
/// So that a wrong answer never comes from the stack of another thread.
constexpr uint64_t kBetweenStacks = uint64_t{1} << 33U;
constexpr uint64_t kImageAlignment = 0x10000;

constexpr uint8_t kCallerFrame = 0x68;
/// From the return address into the caller's DLL to the one into its second function.
constexpr uint32_t kToOuterCaller = 0x20;
/// Both frames, each with its return address. The second is zero, which ends a walk.
constexpr uint64_t kCallersStack = 2 * (kCallerFrame + 8);

constexpr uint32_t kHeaderSize = 32;
constexpr uint32_t kStreamCount = 4;

/// The parts of a state's stack that hold anything, as pairs of start and end.
std::vector<std::array<uint64_t, 2>> stack_parts(const Question& state, uint64_t largest_gap) {
  const uint64_t rsp = state.context.gpr[kRsp];
  std::vector<std::array<uint64_t, 2>> parts = {{state.callers_rsp, state.callers_rsp + kCallersStack}};
  if (is_stack_address(rsp)) {
    parts.push_back({rsp, rsp + 0x40});
  }
  for (const Question::Slot& slot : state.used_slots()) {
    parts.push_back({slot.address, slot.address + 8});
  }
  std::ranges::sort(parts);
  const bool is_small = parts.back()[1] - parts.front()[0] <= largest_gap;
  std::vector<std::array<uint64_t, 2>> joined = {parts.front()};
  for (const auto& [begin, end] : parts) {
    if (is_small || begin <= joined.back()[1] + 0x100) {
      joined.back()[1] = std::max(joined.back()[1], end);
    } else {
      joined.push_back({begin, end});
    }
  }
  return joined;
}

}  // namespace

const Module& caller_image() {
  static const Module image = [] {
    // sub rsp, N; call rax; and then the return address: nop; add rsp, N; ret
    constexpr auto kCode = std::to_array<uint8_t>(
        {0x48, 0x83, 0xec, kCallerFrame, 0xff, 0xd0, 0x90, 0x48, 0x83, 0xc4, kCallerFrame, 0xc3});
    constexpr uint32_t kReturnOffset = 6;
    const uint64_t return_address = callers_context().rip;
    const auto inner = static_cast<Rva>((return_address % kImageAlignment) - kReturnOffset);
    const Rva outer = inner + kToOuterCaller;
    const Rva record = kImageAlignment;
    std::vector<uint8_t> code(kToOuterCaller + kCode.size(), 0xcc);
    store(code, 0, kCode);
    store(code, kToOuterCaller, kCode);
    const std::vector<uint8_t> data = encode({{.prolog_size = 4}, {allocate_operation(4, kCallerFrame)}});
    const auto size = static_cast<uint32_t>(kCode.size());
    return as_image({.image_base = return_address / kImageAlignment * kImageAlignment,
                     .sections = {{"", {inner, outer + size}, code, true},
                                  {"", {record, record + static_cast<uint32_t>(data.size())}, data}},
                     .table = {{inner, inner + size, record}, {outer, outer + size, record}},
                     .symbols = {{inner, SymbolKind::kFunction, "caller"},
                                 {outer, SymbolKind::kFunction, "thread_start"}}})
        .value();
  }();
  return image;
}

uint64_t Displacement::moved(uint64_t value) const {
  return is_stack_address(value - origin + kStackTop) ? value + stack : value;
}

Context Displacement::moved(Context context) const {
  for (uint64_t& value : context.gpr) {
    value = moved(value);
  }
  return context;
}

Minidump::Minidump(uint64_t largest_stack)
    : largest_stack_(largest_stack),
      next_stack_(kFirstStack),
      next_image_(kFirstMovedImage),
      file_(kHeaderSize + (kStreamCount * 12)) {
  place_image(std::string(kCallerName), caller_image());
}

bool Minidump::is_full() const {
  return next_stack_ >= kLastStack || file_.size() > (size_t{1} << 30U);
}

Minidump::Location Minidump::put(Bytes bytes) {
  file_.resize(align_up(file_.size(), 8));
  const Location location = {static_cast<uint32_t>(bytes.size()), static_cast<uint32_t>(file_.size())};
  file_.insert(file_.end(), bytes.begin(), bytes.end());
  return location;
}

/// The text is ASCII.
uint32_t Minidump::put_string(std::string_view text) {
  std::vector<uint8_t> bytes;
  append(bytes, static_cast<uint32_t>(2 * text.size()));
  for (const char letter : text) {
    append<uint16_t>(bytes, letter);
  }
  append<uint16_t>(bytes, 0);
  return put(bytes)[1];
}

template <class T>
Minidump::Location Minidump::put_list(const std::vector<T>& items) {
  std::vector<uint8_t> bytes;
  append(bytes, static_cast<uint32_t>(items.size()));
  for (const T& item : items) {
    append(bytes, item);
  }
  return put(bytes);
}

uint64_t Minidump::place_image(const std::string& name, const Module& image) {
  const auto [known, is_new] = bases_.try_emplace(name, image.image_base);
  uint64_t& base = known->second;
  if (!is_new) {
    return base;
  }
  const uint32_t size = size_of_image(image);
  const auto next = taken_.lower_bound(base + size);
  const bool is_free = next == taken_.begin() || std::prev(next)->second <= base;
  const bool is_clear =
      base < kFirstMovedImage / 2 || (base > kLastStack + (kFirstStack / 2) && base < (1ULL << 47U));
  if (!is_free || !is_clear || base == 0 || base % kImageAlignment != 0) {
    base = std::exchange(next_image_, align_up(next_image_ + size, kImageAlignment));
  }
  taken_.emplace(base, base + size);

  const uint64_t pe_header = field<uint32_t>(image.file, 0x3c);
  std::array<uint8_t, 108> record{};
  store(record, 0, base);
  // The size, the checksum, the time stamp and the name.
  store(record, 8,
        std::array{field<uint32_t>(image.file, pe_header + 80), field<uint32_t>(image.file, pe_header + 88),
                   field<uint32_t>(image.file, pe_header + 8), put_string(name)});
  if (!image.pdb_guid.empty()) {
    // The GUID lies in the file's CodeView record, behind the signature.
    const Bytes code_view = tail(image.file, image.pdb_guid.data() - image.file.data() - 4);
    store(record, 76, put(head(code_view, 24 + image.pdb_path.size() + 1)));
  }
  modules_.push_back(record);
  return base;
}

void Minidump::put_stack(const Question& state, const Displacement& displacement) {
  for (const auto& [begin, end] : stack_parts(state, largest_stack_)) {
    std::vector<uint8_t> bytes(end - begin);
    state.read_stack(begin, bytes);
    const uint64_t callers = state.callers_rsp - begin;
    store(bytes, callers + kCallerFrame, callers_context().rip + kToOuterCaller);
    store<uint64_t>(bytes, callers + kCallersStack - 8, 0);
    for (const Question::Slot& slot : state.used_slots()) {
      store(bytes, slot.address - begin, displacement.moved(slot.bits));
    }
    memory_.push_back({begin + displacement.stack, put(bytes)});
  }
}

Displacement Minidump::add_thread(uint32_t id, const std::string& name, const Module& image,
                                  const Question& state) {
  const std::vector<std::array<uint64_t, 2>> parts = stack_parts(state, 0);
  const uint64_t lowest = parts.front()[0] / kImageAlignment * kImageAlignment;
  const Displacement displacement{next_stack_ - lowest, place_image(name, image) - image.image_base};
  next_stack_ = align_up(parts.back()[1] + displacement.stack + kBetweenStacks, uint64_t{1} << 28U);

  Context context = displacement.moved(state.context);
  context.rip += displacement.image;
  const size_t first_part = memory_.size();
  put_stack(state, displacement);
  const auto record = std::bit_cast<std::array<uint8_t, sizeof(ContextRecord)>>(ContextRecord::from(context));
  threads_.push_back({id, {}, memory_[first_part], put(record)});
  return displacement;
}

std::vector<uint8_t> Minidump::finish() && {
  enum Stream : uint32_t { kThreads = 3, kModules = 4, kMemory = 5, kSystem = 7 };
  constexpr uint16_t kAmd64 = 9;
  constexpr uint32_t kWindowsNt = 2;
  std::array<uint8_t, 56> system{};
  store(system, 0, kAmd64);
  // One processor, in a workstation.
  store(system, 6, std::array<uint8_t, 2>{1, 1});
  store(system, 8, std::array<uint32_t, 5>{10, 0, 19041, kWindowsNt, put_string("")});
  const std::array<std::pair<Stream, Location>, kStreamCount> streams = {{{kSystem, put(system)},
                                                                          {kModules, put_list(modules_)},
                                                                          {kThreads, put_list(threads_)},
                                                                          {kMemory, put_list(memory_)}}};
  store(file_, 0, std::array{'M', 'D', 'M', 'P'});
  store(file_, 4, std::array<uint32_t, 3>{0xa793, kStreamCount, kHeaderSize});
  for (size_t index = 0; index < streams.size(); ++index) {
    const auto& [stream, location] = streams[index];
    store(file_, kHeaderSize + (12 * index), std::array<uint32_t, 3>{stream, location[0], location[1]});
  }
  return std::move(file_);
}

}  // namespace unspool
