// The imports that a program is given, matched by name from any DLL.
#pragma once

#include "emu/run/process.h"

namespace unspool {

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

  uint64_t argument(size_t index) {
    constexpr std::array<Gpr, 4> kRegisters = {kRcx, kRdx, kR8, kR9};
    return index < kRegisters.size() ? caller_.gpr[kRegisters[index]]
                                     : get<uint64_t>(caller_.gpr[kRsp] + (8 * index));
  }
  uint32_t argument32(size_t index) { return static_cast<uint32_t>(argument(index)); }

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

/// Gives RAX, or nothing if the guest has been resumed elsewhere or the run has ended.
using Service = std::optional<uint64_t> (*)(ServiceCall& call);

struct NamedService {
  std::string_view name;
  Service service;
};

std::span<const NamedService> exception_services();
std::span<const NamedService> runtime_services();
/// Null if there is none of that name.
Service find_service(std::string_view name);

/// __C_specific_handler.
std::optional<uint64_t> c_specific_handler(ServiceCall& call);

}  // namespace unspool
