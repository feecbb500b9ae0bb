#include "emu/policy/fingerprint.h"

#include <fmt/format.h>

#include "emu/machine/decoder.h"

namespace unspool {

uint64_t hash_of_text(std::string_view text) {
  uint64_t hash = 0xcbf29ce484222325;
  for (const char letter : text) {
    hash = (hash ^ static_cast<uint8_t>(letter)) * 0x100000001b3;
  }
  return hash;
}

std::string_view without_build_hash(std::string_view name) {
  constexpr size_t kRustHashSize = 20;
  name = name.substr(0, name.find(".llvm."));
  const bool has_rust_hash = name.size() > kRustHashSize && name.starts_with("_ZN") &&
                             name.substr(name.size() - kRustHashSize).starts_with("17h");
  return name.substr(0, name.size() - (has_rust_hash ? kRustHashSize : 0));
}

std::string identity_of(const Module& module, const FunctionReport& function) {
  if (!function.name.empty()) {
    return std::string(without_build_hash(function.name));
  }
  constexpr int kMostInstructions = 64;
  std::string opcodes;
  Rva rva = function.rva;
  // Up to the first jump or return, since a table or another function may come after it.
  for (int count = 0; count < kMostInstructions; ++count) {
    const Outline instruction = outline(module.bytes_at(rva));
    opcodes += as_text(head(module.bytes_at(rva), instruction.opcode_length));
    rva += instruction.length;
    const auto holds = [rva](Range part) { return part.contains(rva); };
    if (!instruction.runs_on || (!function.parts.empty() && std::ranges::none_of(function.parts, holds))) {
      break;
    }
  }
  return fmt::format("code:{:016x}", hash_of_text(opcodes));
}

std::string fingerprint(std::string_view identity, std::string_view rule) {
  return fmt::format("{:016x}", hash_of_text(fmt::format("{} {}", rule, identity)));
}

}  // namespace unspool
