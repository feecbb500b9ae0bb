#include "emu/repair/obstacles.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "emu/check/comparison.h"

namespace unspool::repair {

std::string quote_instruction(const Module& module, Rva rva) {
  return fmt::format("`{}`", disassemble(module.bytes_at(rva), rva).text);
}

std::string names_of(RegisterSet registers) {
  std::vector<std::string_view> names;
  for_each_bit(registers, [&](unsigned bit) { names.push_back(register_name(1U << bit)); });
  return fmt::format("{}", fmt::join(names, ", "));
}

std::vector<std::string> find_obstacles(const FunctionIndex& index, const Territory& territory,
                                        std::span<const Probe> probes) {
  RegisterSet saved = 0;
  RegisterSet lost = 0;
  RegisterSet out_of_reach = 0;
  RegisterSet not_restored = 0;
  const Probe* adrift = nullptr;
  for (const Probe& probe : probes) {
    const RegisterSet missing =
        probe.recoverable != 0 ? kNonvolatileBits & territory.owed & ~probe.recoverable : 0;
    saved |= probe.frame().saved();
    (probe.frame().pointer(kRsp) ? not_restored : out_of_reach) |= missing & probe.frame().saved();
    lost |= missing & ~probe.frame().saved();
    adrift = adrift == nullptr && probe.recoverable == 0 ? &probe : adrift;
  }
  std::vector<std::string> obstacles;
  if (adrift != nullptr) {
    const std::string where = quote_instruction(index.module(), adrift->stop->rva);
    if (adrift->frame().leads_to_caller()) {
      obstacles.push_back(fmt::format("make the epilog at {} end with RSP at the return address", where));
    } else if (adrift->frame().pointing != 0 && adrift->stop->is_return_address) {
      obstacles.push_back(
          fmt::format("keep the return address out of the callee's reach, with 32 bytes below the saves, at "
                      "the call before {}",
                      where));
    } else if (adrift->frame().pointing != 0) {
      obstacles.push_back(
          fmt::format("leave the return address in its slot, where it no longer is at {}", where));
    } else {
      obstacles.push_back(
          fmt::format("give all paths to {} the same RSP, or keep a frame register there", where));
    }
  }
  if (not_restored != 0) {
    obstacles.push_back(fmt::format("restore {} from its own slot before each exit", names_of(not_restored)));
  }
  if ((lost & ~saved) != 0) {
    obstacles.push_back(
        fmt::format("save {} on the stack before the first change, and restore it before each exit{}",
                    names_of(lost & ~saved),
                    index.is_public(territory.entry)
                        ? ""
                        : "; or, if this is a local helper, have the tables of every caller restore it"));
  }
  if ((lost & saved & ~not_restored) != 0) {
    obstacles.push_back(fmt::format(
        "keep {} in one slot on every path, apart from the locals and above the 32 bytes that a callee owns",
        names_of(lost & saved & ~not_restored)));
  }
  if (out_of_reach != 0) {
    obstacles.push_back(
        fmt::format("save {} on the same side of the realignment of RSP as the other registers, since all "
                    "saves count from one base",
                    names_of(out_of_reach)));
  }
  return obstacles;
}

}  // namespace unspool::repair
