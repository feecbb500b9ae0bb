#pragma once

#include <memory>
#include <set>
#include <unordered_map>

#include "emu/machine/bits.h"
#include "emu/machine/cpu.h"

namespace unspool {

/// The address space of a program that runs for real. Nothing in it is the host's.
class GuestMemory final : public Bus {
 public:
  using Access = uint8_t;
  static constexpr Access kRead = 1;
  static constexpr Access kWrite = 2;
  static constexpr Access kExecute = 4;

  /// The stack has room for several frames of 4 GiB. Only what is written takes memory.
  static constexpr uint64_t kStackBegin = kStackTop - (uint64_t{64} << 30U);
  static constexpr uint64_t kStackEnd = kStackTop + 0x1000;
  static constexpr uint64_t kPageSize = 0x1000;

  struct Fault {
    uint64_t address = 0;
    Access access = kRead;
  };

  /// Maps zeros where nothing is mapped. The bytes stay where they are for as long as the memory lives.
  std::span<uint8_t> map(uint64_t address, uint64_t size, Access access);
  /// Changes whole pages inside one mapping. Returns what the first of them allowed before. The stack
  /// can always be read and written.
  std::optional<Access> protect(uint64_t address, uint64_t size, Access access);

  /// Pages around one address that allow the same.
  struct Region {
    uint64_t end = 0;
    Access access = 0;
  };
  /// Nothing where nothing is mapped.
  std::optional<Region> region_at(uint64_t address);
  /// Writes a pointer as a loader does, whatever the page allows. Outside a mapping it does nothing.
  void patch(uint64_t address, uint64_t pointer);

  bool read(uint64_t address, std::span<uint8_t> bytes) override;
  bool write(uint64_t address, Bytes bytes) override;
  /// Enough bytes for one instruction; empty if the address is not executable.
  Bytes code_at(uint64_t address);
  /// The last access that failed.
  Fault fault() const { return fault_; }
  bool is_stack_full() const { return is_stack_full_; }

  template <class T>
  std::optional<T> get(uint64_t address) {
    std::array<uint8_t, sizeof(T)> bytes{};
    return read(address, bytes) ? load<T>(bytes) : std::nullopt;
  }

  template <class T>
  bool put(uint64_t address, const T& value) {
    return write(address, std::bit_cast<std::array<uint8_t, sizeof(T)>>(value));
  }

  /// The end of the highest write to the stack since the last call.
  uint64_t take_highest_stack_write();

  /// `rollback` undoes every write since `checkpoint`.
  void checkpoint() { is_logging_ = true; }
  void rollback();

 private:
  struct Mapping {
    uint64_t begin;
    uint64_t size;
    std::unique_ptr<uint8_t, decltype(&std::free)> bytes;
    /// For each page, counted from `begin`.
    std::vector<Access> access;
  };
  static constexpr uint64_t kChunkSize = 512;
  using Chunk = std::array<uint8_t, kChunkSize>;

  Mapping* mapping_at(uint64_t address);
  /// The bytes from `address` to the end of its page or chunk; empty if the access is not allowed.
  std::span<uint8_t> locate(uint64_t address, Access access);
  std::span<uint8_t> locate_in_stack(uint64_t address, Access access);

  std::optional<Access> protect_stack(uint64_t address, uint64_t size, Access access);

  /// By address.
  std::vector<Mapping> mappings_;
  std::unordered_map<uint64_t, Chunk> stack_;
  std::pair<uint64_t, Chunk*> last_chunk_{0, nullptr};
  Chunk untouched_{};
  /// The numbers of the stack's pages that hold code, such as GCC's trampolines.
  std::set<uint64_t> executable_stack_;
  /// A copy, since an instruction there may lie in two chunks.
  std::array<uint8_t, 16> stack_code_{};
  Fault fault_;
  uint64_t highest_stack_write_ = 0;
  bool is_stack_full_ = false;
  bool is_logging_ = false;
  std::vector<std::pair<uint8_t*, uint8_t>> undo_;
};

}  // namespace unspool
