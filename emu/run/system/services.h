// The imports that a program is given, matched by name from any DLL. Each family has a file and a table.
#pragma once

#include "emu/run/process.h"

namespace unspool {

using Returned = std::optional<uint64_t>;

/// A call from the guest to the system. The first access that fails sticks, and becomes an exception.
class ServiceCall {
 public:
  explicit ServiceCall(Process& owner) : process(owner), caller_(owner.thread.registers) {
    caller_.rip = get<uint64_t>(caller_.gpr[kRsp]);
    caller_.gpr[kRsp] += 8;
  }

  /// The context in which the caller goes on.
  const ApxContext& caller() const { return caller_; }
  const std::optional<GuestMemory::Fault>& fault() const { return fault_; }
  /// Whether a loop over the guest's data may go on.
  bool is_well() const { return !fault_ && !process.has_ended(); }

  uint64_t argument(size_t index) {
    constexpr std::array<Gpr, 4> kRegisters = {kRcx, kRdx, kR8, kR9};
    return index < kRegisters.size() ? caller_.gpr[kRegisters[index]]
                                     : get<uint64_t>(caller_.gpr[kRsp] + (8 * index));
  }
  uint32_t argument32(size_t index) { return static_cast<uint32_t>(argument(index)); }
  int32_t signed_argument(size_t index) { return static_cast<int32_t>(argument(index)); }

  /// One of the first four, as a float or a double.
  template <class Real>
  Real real_argument(size_t index) const {
    return field<Real>(std::bit_cast<std::array<uint8_t, sizeof(Xmm)>>(caller_.xmm[index]), 0);
  }
  template <class Real>
  Returned give_real(Real value) {
    using Raw = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;
    caller_.xmm[0] = {std::bit_cast<Raw>(value), 0};
    return 0;
  }

  template <class T>
  T get(uint64_t address) {
    const std::optional<T> value = process.memory.get<T>(address);
    note(value.has_value());
    return value.value_or(T{});
  }

  template <class T>
  void put(uint64_t address, const T& value) {
    note(fault_ || process.memory.put(address, value));
  }

  /// For a result that the caller may not want.
  template <class T>
  void put_if_wanted(uint64_t address, const T& value) {
    if (address != 0) {
      put(address, value);
    }
  }

  // Work on many bytes counts against the budget. `width` is 1 for char, and 2 for wchar_t.
  std::string read_bytes(uint64_t address, uint64_t count);
  void write_bytes(uint64_t address, std::string_view bytes);
  void move_bytes(uint64_t to, uint64_t from, uint64_t count);
  char16_t character(uint64_t address, unsigned width);
  /// Up to its terminator, which is left out, and at most `limit` characters.
  std::u16string text(uint64_t address, unsigned width, uint64_t limit = UINT64_MAX);
  /// Adds no terminator.
  void put_text(uint64_t address, unsigned width, std::u16string_view text);
  /// The address of a terminated text that lasts.
  uint64_t constant(std::string_view text, unsigned width = 1);

  /// From the heap. If the budget of memory is used up, the run ends.
  uint64_t allocate(uint64_t size);
  /// The address of a member of SystemData.
  uint64_t data(size_t offset) const { return process.program.system_data + offset; }
  void set_errno(int32_t number) { put(data(offsetof(SystemData, error_number)), number); }

  SystemFrame frame() const { return {SystemFrame::kCallback, caller_}; }
  /// Nothing if the function does not return. The service must then return nothing at once.
  Returned call_back(uint64_t function, std::initializer_list<uint64_t> arguments) {
    return process.call(function, std::span(arguments.begin(), arguments.size()), frame());
  }
  Returned end(RunReport::Ending ending, std::string reason) {
    process.end(ending, std::move(reason));
    return std::nullopt;
  }

  Process& process;

 private:
  void note(bool accessed) {
    if (!accessed && !fault_) {
      fault_ = process.memory.fault();
    }
  }

  ApxContext caller_;
  std::optional<GuestMemory::Fault> fault_;
};

/// The "C" locale maps each byte to the character of the same number, and has no others.
std::u16string widen(std::string_view text);
std::string narrow(std::u16string_view text);

/// The bits of `_pctype` for a character of the "C" locale.
uint16_t character_classes(uint32_t character);

namespace c_error {
inline constexpr int32_t kNoMemory = 12;
inline constexpr int32_t kInvalid = 22;
inline constexpr int32_t kDomain = 33;
inline constexpr int32_t kRange = 34;
inline constexpr int32_t kBadSequence = 42;
}  // namespace c_error

std::string_view errno_text(int32_t number);

/// -1, whatever the width of the result.
inline constexpr uint64_t kMinusOne = UINT64_MAX;

/// For what has nothing to do with one thread, and for handles that are never looked at.
template <uint64_t kResult>
Returned gives(ServiceCall& /*call*/) {
  return kResult;
}

template <size_t kOffset>
Returned gives_address(ServiceCall& call) {
  return call.data(kOffset);
}

struct NamedService {
  /// With blanks between them.
  std::string_view names;
  Service service;
};

std::span<const NamedService> character_services();
std::span<const NamedService> exception_services();
std::span<const NamedService> lifetime_services();
std::span<const NamedService> math_services();
std::span<const NamedService> memory_services();
std::span<const NamedService> module_services();
std::span<const NamedService> number_services();
std::span<const NamedService> scanf_services();
std::span<const NamedService> stdio_services();
std::span<const NamedService> string_services();
std::span<const NamedService> thread_services();
std::span<const NamedService> time_services();

/// Null if there is none of that name.
Service find_service(std::string_view name);
/// Where in SystemData an imported variable is.
std::optional<size_t> find_variable(std::string_view name);

/// __C_specific_handler.
Returned c_specific_handler(ServiceCall& call);

}  // namespace unspool
