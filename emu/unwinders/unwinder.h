// Unwinders under test, other than the built-in one.
#pragma once

#include <memory>

#include "decode/result.h"
#include "decode/unwind/unwinder.h"
#include "emu/state/snapshot.h"

struct unspool_plugin;
struct unspool_plugin2;

namespace unspool {

/// A part of an answer that can be wrong by itself. Each only counts where those before it are right.
enum class Aspect : uint8_t {
  /// It comes back at all.
  kSurvival,
  /// The caller's RIP and RSP.
  kFrame,
  kRegisters,
  kHandler,
  kHandlerData,
  kEstablisherFrame,
  /// Where the registers were found.
  kPointers,
};

/// A bit for each.
using Aspects = uint8_t;

constexpr Aspects aspect_bit(Aspect aspect) {
  return static_cast<Aspects>(1U << static_cast<unsigned>(aspect));
}

/// What RtlVirtualUnwind gives besides the caller's context.
inline constexpr Aspects kAllOutputs = aspect_bit(Aspect::kHandler) | aspect_bit(Aspect::kHandlerData) |
                                       aspect_bit(Aspect::kEstablisherFrame) | aspect_bit(Aspect::kPointers);

/// A thread's state at one instruction. It holds no pointer, so it can be passed to another process.
struct Question {
  using Slot = Snapshot::Slot;

  /// Leaves unused slots as they are: clearing them would cost more than the unwind.
  explicit Question(const Snapshot& state);
  Question() = default;

  ApxContext context;
  /// The state is put as a frame whose callee is still running, and not as the top frame.
  bool is_return_address = false;
  /// The pass that a handler is wanted for.
  uint8_t handler_type = kFlagExceptionHandler;
  /// The truth, for those who build a thread around the state. No unwinder sees it.
  uint64_t callers_rsp = kStackTop;
  /// The registers that the built-in unwinder is known to recover here. None, if the tables are wrong.
  RegisterSet recoverable = 0;
  uint32_t slot_count = 0;
  std::array<Slot, Stack::kMostSlots> slots;

  std::span<const Slot> used_slots() const { return std::span(slots).first(slot_count); }
  /// Reads the stack or the module. False for any other address.
  bool read(const Module& module, uint64_t address, std::span<uint8_t> bytes) const;
  /// Any byte that no slot covers is noise.
  void read_stack(uint64_t address, std::span<uint8_t> bytes) const;
  /// The same for equal states.
  uint64_t hash() const;
};

struct Answer {
  enum Status : uint8_t {
    kUnwound,
    kGaveUp,
    kFault,
    kHang,
    kWildRead,
    /// It comes after a fault or a hang in the same batch.
    kNotAsked,
    /// The unwinder does not claim to handle this state.
    kDeclined,
  };

  Status status = kNotAsked;
  ApxContext caller;
  /// What happened, for a fault or a wild read.
  std::array<char, 96> detail{};

  /// Which of the following it has given.
  Aspects outputs = 0;
  /// An address, or zero for none.
  uint64_t handler = 0;
  uint64_t handler_data = 0;
  uint64_t establisher_frame = 0;
  Locations found_at;

  void fail(Status failure, std::string_view what);
  bool is_breakdown() const { return status == kFault || status == kHang; }
};

/// What an unwinder claims to do.
struct Abilities {
  RegisterSet registers = ~kApxBits;
  Aspects outputs = 0;
  /// A set of UNSPOOL_LACKS_*.
  uint32_t lacks = 0;
  /// Only a plug-in of the second kind can say that it does.
  bool knows_version_3 = false;
  /// It is told whether RIP is a return address, and may act on that.
  bool tells_frames_apart = false;
  /// The most questions in one call. More than one pays where a call is dear.
  size_t batch_size = 1;
};

/// Not for use by two threads at once.
class ForeignUnwinder {
 public:
  virtual ~ForeignUnwinder() = default;

  virtual Abilities abilities() const { return {}; }
  /// The module must live until the next call, which may pass null.
  virtual void set_module(const Module* module) = 0;
  virtual void answer(std::span<const Question> questions, std::span<Answer> answers) = 0;
};

/// Makes an unwinder for each job.
class UnwinderSource {
 public:
  virtual ~UnwinderSource() = default;
  virtual std::unique_ptr<ForeignUnwinder> create() const = 0;
  /// For an unwinder that is only fast on thousands of questions at once; null for any other. A check with
  /// the listener is a rehearsal: it declines each question, and has the answer ready for the real check.
  virtual std::shared_ptr<const UnwinderSource> listener() const { return nullptr; }
};

using OpenedUnwinder = Result<std::shared_ptr<const UnwinderSource>>;

enum class Isolation : uint8_t {
  /// A plug-in runs in a child process, so that a crash or a hang is only a finding.
  kChildProcess,
  /// For fuzzers, which want its coverage and its crashes.
  kNone,
};

/// From a value of `--unwinder`. "builtin" gives null.
OpenedUnwinder open_unwinder(std::string_view spec, Isolation isolation = Isolation::kChildProcess);

OpenedUnwinder open_ntdll(const std::string& path);
OpenedUnwinder open_plugin(const std::string& path, Isolation isolation);
/// For a plug-in that is linked in.
std::shared_ptr<const UnwinderSource> wrap_plugin(const unspool_plugin& plugin, Isolation isolation);
std::shared_ptr<const UnwinderSource> wrap_plugin(const unspool_plugin2& plugin, Isolation isolation);

/// Runs `inner` in a child process.
std::unique_ptr<ForeignUnwinder> isolate(std::unique_ptr<ForeignUnwinder> inner);

/// Spreads all of the bytes over 64 bits.
uint64_t hash_bytes(Bytes bytes);

}  // namespace unspool
