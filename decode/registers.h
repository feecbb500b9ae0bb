#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string_view>

namespace unspool {

/// General registers, numbered as instructions and unwind codes number them.
enum Gpr : uint8_t {
  kRax,
  kRcx,
  kRdx,
  kRbx,
  kRsp,
  kRbp,
  kRsi,
  kRdi,
  kR8,
  kR9,
  kR10,
  kR11,
  kR12,
  kR13,
  kR14,
  kR15,
  // APX's registers. R17 to R29 follow R16, and are volatile as it is.
  kR16,
  kR30 = 30,
  kR31
};

inline constexpr unsigned kRegisterCount = 16;
/// With those of APX.
inline constexpr unsigned kGprCount = 32;
inline constexpr std::array<Gpr, 2> kNonvolatileApxGprs = {kR30, kR31};
inline constexpr std::array<Gpr, 8> kNonvolatileGprs = {kRbx, kRbp, kRsi, kRdi, kR12, kR13, kR14, kR15};
inline constexpr std::array<Gpr, 7> kVolatileGprs = {kRax, kRcx, kRdx, kR8, kR9, kR10, kR11};
inline constexpr unsigned kFirstNonvolatileXmm = 6;

constexpr bool is_nonvolatile(Gpr reg) {
  return reg == kRbx || (reg >= kRbp && reg <= kRdi) || (reg >= kR12 && reg <= kR15) || reg >= kR30;
}

struct Xmm {
  uint64_t low = 0;
  uint64_t high = 0;

  bool operator==(const Xmm&) const = default;
};

/// The registers that unwinding reads and recovers.
struct Context {
  uint64_t rip = 0;
  std::array<uint64_t, kRegisterCount> gpr{};
  std::array<Xmm, kRegisterCount> xmm{};

  bool operator==(const Context&) const = default;
};

/// R30 and R31: all of APX that a caller can count on.
using ApxRegisters = std::array<uint64_t, 2>;

/// A context with those beside it.
struct ApxContext : Context {
  ApxRegisters apx{};

  bool operator==(const ApxContext&) const = default;
};

/// "rax" to "r31".
std::string_view gpr_name(unsigned number);
/// "xmm0" to "xmm15".
std::string_view xmm_name(unsigned number);
/// The inverses, for lower-case names.
std::optional<Gpr> gpr_from_name(std::string_view name);
std::optional<uint8_t> xmm_from_name(std::string_view name);

}  // namespace unspool
