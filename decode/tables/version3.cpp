#include "decode/tables/version3.h"

#include <fmt/format.h>

namespace unspool::v3 {
namespace {

constexpr uint8_t kToParentBit = 1;
constexpr uint8_t kLargeEpilogBit = 2;
constexpr uint8_t kNearSize = 3;
constexpr uint8_t kFarSize = 5;

/// What the first byte of an operation says.
struct Opcode {
  Step::Kind kind = Step::kPush;
  /// Zero if it is no opcode.
  uint8_t size = 0;
};

Opcode opcode_of(uint8_t first) {
  constexpr std::array<Opcode, 8> kByLowBits = {{{Step::kSetFrame, 2},
                                                 {Step::kAllocate, kFarSize},
                                                 {Step::kAllocate, kNearSize},
                                                 {Step::kMachineFrame, 2},
                                                 {Step::kPush, 1},
                                                 {Step::kSave, kFarSize},
                                                 {Step::kSave, kNearSize},
                                                 {Step::kPushPair, 1}}};
  if (first < 4 || (first & 4U) != 0) {
    // No register follows R31.
    return first == 0xff ? Opcode() : kByLowBits[first & 7U];
  }
  switch (first & 15U) {
    case 8:
      return {Step::kAllocate, 1};
    case 9:
      return {Step::kSaveXmm, kFarSize};
    case 10:
      return {Step::kSaveXmm, kNearSize};
    default:
      return (first & 63U) == 32 ? Opcode{Step::kPushPair, 2} : Opcode();
  }
}

/// What the near form multiplies its operand by.
uint32_t scale_of(Step::Kind kind) {
  return kind == Step::kSaveXmm ? 16 : 8;
}

uint8_t encoded_size(const Step& step) {
  const bool has_form =
      step.kind == Step::kPushPair ? step.size == 2 : step.size == kNearSize || step.size == kFarSize;
  const bool has_one_form =
      step.kind == Step::kPush || step.kind == Step::kSetFrame || step.kind == Step::kMachineFrame;
  return has_form && !has_one_form ? std::max(step.size, step.shortest_size()) : step.shortest_size();
}

/// The first byte, and the second of a two-byte form.
unsigned leading_bits(const Step& step, uint8_t size) {
  const unsigned reg = step.reg % kGprCount;
  switch (step.kind) {
    case Step::kPush:
      return (reg << 3U) | 4U;
    case Step::kPushPair:
      return size == 1 ? (reg << 3U) | 7U : 32U | (reg << 6U) | ((step.second % kGprCount) << 11U);
    case Step::kAllocate:
      return size == 1 ? (((step.value / 8) - 1) << 4U) | 8U : (size == kFarSize ? 1 : 2);
    case Step::kSetFrame:
      return ((reg & 15U) | (step.value & 0xf0U)) << 8U;
    case Step::kSave:
      return (reg << 3U) | (size == kFarSize ? 5U : 6U);
    case Step::kSaveXmm:
      return (reg << 4U) | (size == kFarSize ? 9U : 10U);
    case Step::kMachineFrame:
      break;
  }
  return 3U | (step.value << 8U);
}

std::vector<uint8_t> encode_steps(const std::vector<Step>& steps) {
  std::vector<uint8_t> bytes;
  for (const Step& step : steps) {
    const uint8_t size = encoded_size(step);
    const unsigned bits = leading_bits(step, size);
    bytes.push_back(static_cast<uint8_t>(bits));
    if (size == 2) {
      bytes.push_back(static_cast<uint8_t>(bits >> 8U));
    } else if (size == kNearSize) {
      append(bytes, static_cast<uint16_t>(step.value / scale_of(step.kind)));
    } else if (size == kFarSize) {
      append(bytes, step.value);
    }
  }
  return bytes;
}

bool needs_large_offsets(const std::vector<Step>& steps) {
  return std::ranges::any_of(steps, [](const Step& step) { return step.at > UINT8_MAX; });
}

void append_offset(std::vector<uint8_t>& bytes, uint16_t offset, bool is_large) {
  is_large ? append(bytes, offset) : bytes.push_back(static_cast<uint8_t>(offset));
}

/// Where the pool holds these operations, which are added unless it has them already.
uint16_t share(std::vector<uint8_t>& pool, const std::vector<uint8_t>& operations) {
  const auto place = static_cast<size_t>(std::ranges::search(pool, operations).begin() - pool.begin());
  if (place == pool.size()) {
    pool.insert(pool.end(), operations.begin(), operations.end());
  }
  return static_cast<uint16_t>(place);
}

bool append_descriptor(const Epilog& epilog, const Epilog* previous, std::vector<uint8_t>& pool,
                       std::vector<uint8_t>& bytes) {
  const int64_t distance = int64_t{epilog.position} - (previous != nullptr ? previous->position : 0);
  if (epilog.steps.empty() || epilog.steps.size() > kMostSteps ||
      distance != static_cast<int16_t>(distance)) {
    return false;
  }
  const bool inherits = previous != nullptr && previous->steps == epilog.steps &&
                        previous->last == epilog.last && previous->is_large == epilog.is_large &&
                        previous->returns_to_parent == epilog.returns_to_parent;
  const bool is_large = epilog.is_large || epilog.last > UINT8_MAX || needs_large_offsets(epilog.steps);
  bytes.push_back(static_cast<uint8_t>((epilog.returns_to_parent ? kToParentBit : 0U) |
                                       (is_large ? kLargeEpilogBit : 0U) |
                                       (inherits ? 0 : epilog.steps.size() << 3U)));
  append(bytes, static_cast<int16_t>(distance));
  if (!inherits) {
    append(bytes, share(pool, encode_steps(epilog.steps)));
    append_offset(bytes, epilog.last, is_large);
    for (const Step& step : epilog.steps) {
      append_offset(bytes, step.at, is_large);
    }
  }
  return true;
}

Bytes take_offsets(Reader& reader, size_t count, bool is_large) {
  const size_t size = count * (is_large ? 2 : 1);
  const Bytes offsets = head(reader.rest(), size);
  reader.skip(size);
  return offsets;
}

std::vector<Step> to_vector(const Steps& steps) {
  std::vector<Step> list;
  for (const Step step : steps) {
    list.push_back(step);
  }
  return list;
}

}  // namespace

uint32_t Step::depth() const {
  return kind == kAllocate ? value : (kind == kPush ? 8 : 0) + (kind == kPushPair ? 16 : 0);
}

uint8_t Step::shortest_size() const {
  constexpr uint32_t kLargestSmall = 128;
  if (kind == kPush || (kind == kPushPair && second == reg + 1)) {
    return 1;
  }
  if (kind == kPushPair || kind == kSetFrame || kind == kMachineFrame) {
    return 2;
  }
  if (value % scale_of(kind) != 0 || value / scale_of(kind) > UINT16_MAX) {
    return kFarSize;
  }
  return kind == kAllocate && value != 0 && value <= kLargestSmall ? 1 : kNearSize;
}

std::string describe(const Step& step) {
  const uint8_t size = encoded_size(step);
  const std::string_view far = size == kFarSize ? "_FAR" : "";
  switch (step.kind) {
    case Step::kPush:
      return fmt::format("PUSH {}", gpr_name(step.reg));
    case Step::kPushPair:
      return fmt::format("{} {}, {}", size == 1 ? "PUSH_CONSECUTIVE_2" : "PUSH2", gpr_name(step.reg),
                         gpr_name(step.second));
    case Step::kAllocate:
      return fmt::format("ALLOC_{} {:#x}", size == 1 ? "SMALL" : (size == kFarSize ? "HUGE" : "LARGE"),
                         step.value);
    case Step::kSetFrame:
      return fmt::format("SET_FPREG {}, {:#x}", gpr_name(step.reg), step.value);
    case Step::kSave:
      return fmt::format("SAVE_NONVOL{} {}, {:#x}", far, gpr_name(step.reg), step.value);
    case Step::kSaveXmm:
      return fmt::format("SAVE_XMM128{} {}, {:#x}", far, xmm_name(step.reg), step.value);
    case Step::kMachineFrame:
      break;
  }
  return fmt::format("PUSH_CANONICAL_FRAME {}", step.value);
}

std::optional<UnwindError::Kind> Steps::problem() const {
  for (Steps rest = *this; !rest.empty(); ++rest) {
    const uint8_t size = opcode_of(field<uint8_t>(rest.pool_, 0)).size;
    if (size == 0 || size > rest.pool_.size()) {
      return size == 0 ? UnwindError::kUnknownOpcode : UnwindError::kPayloadOverrun;
    }
  }
  return std::nullopt;
}

[[gnu::noinline]] Step Steps::operator*() const {
  const auto first = field<uint8_t>(pool_, 0);
  const auto next = field<uint8_t>(pool_, 1);
  const auto [kind, size] = opcode_of(first);
  Step step{
      .kind = kind, .at = is_large_ ? field<uint16_t>(offsets_, 0) : uint16_t{offsets_[0]}, .size = size};
  if (size >= kNearSize) {
    step.value = size == kFarSize ? field<uint32_t>(pool_, 1) : field<uint16_t>(pool_, 1) * scale_of(kind);
  }
  if (kind == Step::kPushPair) {
    step.reg = static_cast<uint8_t>(size == 1 ? first >> 3U : (field<uint16_t>(pool_, 0) >> 6U) & 31U);
    step.second = static_cast<uint8_t>(size == 1 ? step.reg + 1 : next >> 3U);
  } else if (kind == Step::kSetFrame) {
    step.reg = next & 15U;
    step.value = next & 0xf0U;
  } else if (kind == Step::kMachineFrame) {
    step.value = next;
  } else if (kind != Step::kAllocate) {
    step.reg = static_cast<uint8_t>(first >> (kind == Step::kSaveXmm ? 4U : 3U));
  } else if (size == 1) {
    step.value = 8 * ((first >> 4U) + 1U);
  }
  return step;
}

[[gnu::noinline]] Steps& Steps::operator++() {
  pool_ = tail(pool_, opcode_of(field<uint8_t>(pool_, 0)).size);
  offsets_ = tail(offsets_, is_large_ ? 2 : 1);
  return *this;
}

Range EpilogView::range_in(Range fragment) const {
  const Rva start = (counts_from_end ? fragment.end : fragment.begin) + static_cast<Rva>(position);
  return {start, start + last + 1};
}

[[gnu::noinline]] Payload::Payload(Bytes record) : epilog_count_(field<uint8_t>(record, 3) >> 5U) {
  const bool is_large = ((field<uint8_t>(record, 0) >> 3U) & kFlagLarge) != 0;
  Reader reader(tail(record, 4));
  reader.skip(is_large ? 1 : 0);
  const Bytes prolog_offsets = take_offsets(reader, field<uint8_t>(record, 3) & 31U, is_large);
  // The pool follows the descriptors, so their operations are found in a second pass.
  std::array<std::pair<uint16_t, Bytes>, kMostEpilogs> places{};
  for (size_t index = 0; index < epilog_count_; ++index) {
    EpilogView& epilog = epilogs_[index];
    const auto first = reader.read<uint8_t>();
    if (index != 0) {
      epilog = epilogs_[index - 1];
      places[index] = places[index - 1];
    }
    epilog.position += reader.read<int16_t>();
    epilog.counts_from_end = epilogs_[0].position < 0;
    epilog.flags = first & 7U;
    epilog.inherits = first >> 3U == 0;
    if (!epilog.inherits) {
      epilog.returns_to_parent = (first & kToParentBit) != 0;
      epilog.is_large = (first & kLargeEpilogBit) != 0;
      places[index].first = reader.read<uint16_t>();
      epilog.last = epilog.is_large ? reader.read<uint16_t>() : reader.read<uint8_t>();
      places[index].second = take_offsets(reader, first >> 3U, epilog.is_large);
    }
  }
  if (!reader.ok() || epilogs_[0].inherits) {
    problem_ = reader.ok() ? UnwindError::kNothingToInherit : UnwindError::kPayloadOverrun;
    return;
  }
  prolog_ = Steps(reader.rest(), prolog_offsets, is_large);
  for (size_t index = 0; index < epilog_count_; ++index) {
    const auto& [first, offsets] = places[index];
    epilogs_[index].steps = Steps(tail(reader.rest(), first), offsets, epilogs_[index].is_large);
  }
}

std::optional<UnwindError::Kind> Payload::problem() const {
  std::optional<UnwindError::Kind> found = problem_ ? problem_ : prolog_.problem();
  for (const EpilogView& epilog : epilogs()) {
    found = found || epilog.inherits ? found : epilog.steps.problem();
  }
  return found;
}

const EpilogView* Payload::epilog_at(Range fragment, Rva rva) const {
  for (const EpilogView& epilog : epilogs()) {
    if (epilog.range_in(fragment).contains(rva)) {
      return &epilog;
    }
  }
  return nullptr;
}

Body to_body(const Payload& payload) {
  Body body{to_vector(payload.prolog())};
  for (const EpilogView& epilog : payload.epilogs()) {
    body.epilogs.push_back({epilog, to_vector(epilog.steps)});
  }
  return body;
}

std::vector<std::string> describe_payload(const Payload& payload, Range fragment) {
  std::vector<std::string> lines;
  for (const Step step : payload.prolog()) {
    lines.push_back(fmt::format("+{:#04x}  {}", step.at, describe(step)));
  }
  for (const EpilogView& epilog : payload.epilogs()) {
    lines.push_back(fmt::format(
        "EPILOG at {:#x}, last instruction +{:#x}{}{}", epilog.range_in(fragment).begin, epilog.last,
        epilog.returns_to_parent ? ", returns to the parent" : "", epilog.inherits ? ", inherited" : ""));
    for (const Step step : epilog.steps) {
      lines.push_back(fmt::format("  +{:#04x}  {}", step.at, describe(step)));
    }
  }
  return lines;
}

std::optional<std::vector<uint8_t>> encode(const Body& body, uint8_t flags, uint32_t prolog_size) {
  if (body.prolog.size() > kMostSteps || body.epilogs.size() > kMostEpilogs || prolog_size > UINT16_MAX) {
    return std::nullopt;
  }
  const bool is_large =
      (flags & kFlagLarge) != 0 || prolog_size > UINT8_MAX || needs_large_offsets(body.prolog);
  std::vector<uint8_t> bytes = {static_cast<uint8_t>(3U | ((flags | (is_large ? kFlagLarge : 0U)) << 3U)),
                                static_cast<uint8_t>(prolog_size), 0,
                                static_cast<uint8_t>(body.prolog.size() | (body.epilogs.size() << 5U))};
  if (is_large) {
    bytes.push_back(static_cast<uint8_t>(prolog_size >> 8U));
  }
  for (const Step& step : body.prolog) {
    append_offset(bytes, step.at, is_large);
  }
  std::vector<uint8_t> pool = encode_steps(body.prolog);
  const Epilog* previous = nullptr;
  for (const Epilog& epilog : body.epilogs) {
    if (!append_descriptor(epilog, previous, pool, bytes)) {
      return std::nullopt;
    }
    previous = &epilog;
  }
  bytes.insert(bytes.end(), pool.begin(), pool.end());
  bytes.resize(align_up(bytes.size(), 2));
  const size_t words = (bytes.size() - 4) / 2;
  bytes[2] = static_cast<uint8_t>(words);
  return words <= UINT8_MAX ? std::optional(std::move(bytes)) : std::nullopt;
}

}  // namespace unspool::v3
