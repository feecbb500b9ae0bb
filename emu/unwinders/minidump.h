// A Windows minidump with one thread for each state.
#pragma once

#include <map>

#include "emu/unwinders/unwinder.h"

namespace unspool {

/// The DLL that every thread returns into, under the name that dumps give it. Debuggers distrust a caller
/// that is in no module, or that has no caller of its own.
const Module& caller_image();
inline constexpr std::string_view kCallerName = "unspool-caller.dll";

/// Threads share one address space, so each stack and each image has been moved by some distance.
struct Displacement {
  uint64_t stack = 0;
  uint64_t image = 0;
  /// Where the stack was.
  uint64_t origin = kStackTop;

  /// Moves a value if it is an address on that stack.
  uint64_t moved(uint64_t value) const;
  /// The same for each register. RIP stays.
  Context moved(Context context) const;
  Displacement inverse() const { return {0 - stack, 0 - image, origin + stack}; }
};

class Minidump {
 public:
  /// A stack of up to `largest_stack` bytes is held whole. Of a larger one, only the parts that matter are.
  explicit Minidump(uint64_t largest_stack);

  size_t thread_count() const { return threads_.size(); }
  /// There are no addresses left for another stack.
  bool is_full() const;
  /// `image` is a result of `as_image`, and `name` that of its file.
  Displacement add_thread(uint32_t id, const std::string& name, const Module& image, const Question& state);

  std::vector<uint8_t> finish() &&;

 private:
  /// A size and an offset in the file.
  using Location = std::array<uint32_t, 2>;
  struct MemoryRange {
    uint64_t address;
    Location bytes;
  };
  struct ThreadRecord {
    uint32_t id;
    std::array<uint32_t, 5> unused;
    MemoryRange stack;
    Location context;
  };

  Location put(Bytes bytes);
  uint32_t put_string(std::string_view text);
  uint64_t place_image(const std::string& name, const Module& image);
  void put_stack(const Question& state, const Displacement& displacement);
  template <class T>
  Location put_list(const std::vector<T>& items);

  uint64_t largest_stack_;
  uint64_t next_stack_;
  uint64_t next_image_;
  std::vector<uint8_t> file_;
  std::map<std::string, uint64_t> bases_;
  /// From the start of each image to its end.
  std::map<uint64_t, uint64_t> taken_;
  std::vector<std::array<uint8_t, 108>> modules_;
  std::vector<ThreadRecord> threads_;
  std::vector<MemoryRange> memory_;
};

}  // namespace unspool
