#include "decode/registers.h"

#include <algorithm>
#include <span>

namespace unspool {
namespace {

constexpr std::array<std::string_view, kGprCount> kGprNames = {
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8",  "r9",  "r10",
    "r11", "r12", "r13", "r14", "r15", "r16", "r17", "r18", "r19", "r20", "r21",
    "r22", "r23", "r24", "r25", "r26", "r27", "r28", "r29", "r30", "r31"};
constexpr std::array<std::string_view, kRegisterCount> kXmmNames = {
    "xmm0", "xmm1", "xmm2",  "xmm3",  "xmm4",  "xmm5",  "xmm6",  "xmm7",
    "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15"};

template <class Number>
std::optional<Number> number_of(std::span<const std::string_view> names, std::string_view name) {
  const auto found = std::ranges::find(names, name);
  if (found == names.end()) {
    return std::nullopt;
  }
  return static_cast<Number>(found - names.begin());
}

}  // namespace

std::string_view gpr_name(unsigned number) {
  return kGprNames[number % kGprCount];
}

std::string_view xmm_name(unsigned number) {
  return kXmmNames[number % kRegisterCount];
}

std::optional<Gpr> gpr_from_name(std::string_view name) {
  return number_of<Gpr>(kGprNames, name);
}

std::optional<uint8_t> xmm_from_name(std::string_view name) {
  return number_of<uint8_t>(kXmmNames, name);
}

}  // namespace unspool
