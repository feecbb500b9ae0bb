// Unwinders under test, other than the built-in one.
#pragma once

#include <memory>

#include "decode/image/module.h"
#include "decode/result.h"
#include "emu/state/snapshot.h"

struct unspool_plugin;

namespace unspool {

/// A thread's state at one instruction. It holds no pointer, so it can be passed to another process.
struct Question {
  using Slot = Snapshot::Slot;

  /// Leaves unused slots as they are: clearing them would cost more than the unwind.
  explicit Question(const Snapshot& state);
  Question() = default;

  Context context;
  uint32_t slot_count = 0;
  std::array<Slot, Stack::kMostSlots> slots;

  /// Reads the stack or the module. False for any other address.
  bool read(const Module& module, uint64_t address, std::span<uint8_t> bytes) const;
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
  };

  Status status = kNotAsked;
  Context caller;
  /// What happened, for a fault or a wild read.
  std::array<char, 96> detail{};

  void fail(Status failure, std::string_view what);
};

/// Not for use by two threads at once.
class ForeignUnwinder {
 public:
  virtual ~ForeignUnwinder() = default;

  /// What it claims to recover.
  virtual RegisterSet registers() const { return UINT32_MAX; }
  /// The most questions in one call. More than one pays where a call is dear.
  virtual size_t batch_size() const { return 1; }
  /// The module must live until the next call, which may pass null.
  virtual void set_module(const Module* module) = 0;
  virtual void answer(std::span<const Question> questions, std::span<Answer> answers) = 0;
};

/// Makes an unwinder for each job.
class UnwinderSource {
 public:
  virtual ~UnwinderSource() = default;
  virtual std::unique_ptr<ForeignUnwinder> create() const = 0;
};

enum class Isolation : uint8_t {
  /// A plug-in runs in a child process, so that a crash or a hang is only a finding.
  kChildProcess,
  /// For fuzzers, which want its coverage and its crashes.
  kNone,
};

/// From "builtin", which gives null, "ntdll:PATH" or "plugin:PATH".
Result<std::shared_ptr<const UnwinderSource>> open_unwinder(std::string_view spec,
                                                            Isolation isolation = Isolation::kChildProcess);

Result<std::shared_ptr<const UnwinderSource>> open_ntdll(const std::string& path);
Result<std::shared_ptr<const UnwinderSource>> open_plugin(const std::string& path, Isolation isolation);
/// For a plug-in that is linked in.
std::shared_ptr<const UnwinderSource> wrap_plugin(const unspool_plugin& plugin, Isolation isolation);

/// Runs `inner` in a child process.
std::unique_ptr<ForeignUnwinder> isolate(std::unique_ptr<ForeignUnwinder> inner);

}  // namespace unspool
