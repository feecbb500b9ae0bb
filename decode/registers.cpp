#include "decode/registers.h"

#include <algorithm>

namespace unspool {
namespace {

using Names = std::array<std::string_view, kRegisterCount>;

constexpr Names kGprNames = {"rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi",
                             "r8",  "r9",  "r10", "r11", "r12", "r13", "r14", "r15"};
constexpr Names kXmmNames = {"xmm0", "xmm1", "xmm2",  "xmm3",  "xmm4",  "xmm5",  "xmm6",  "xmm7",
                             "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15"};

template <class Number>
std::optional<Number> number_of(const Names& names, std::string_view name) {
  const auto* found = std::ranges::find(names, name);
  if (found == names.end()) {
    return std::nullopt;
  }
  return static_cast<Number>(found - names.begin());
}

}  // namespace

std::string_view gpr_name(unsigned number) {
  return kGprNames[number % kRegisterCount];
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
