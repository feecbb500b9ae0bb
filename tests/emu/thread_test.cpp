#include "emu/run/thread.h"

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// Each opcode with each size of operand, on registers and on memory.
std::vector<std::vector<uint8_t>> integer_instructions() {
  std::vector<std::vector<uint8_t>> opcodes = {{0x84},       {0x85},       {0x88},       {0x89},
                                               {0x8a},       {0x8b},       {0x80},       {0x83},
                                               {0x0f, 0xb6}, {0x0f, 0xb7}, {0x0f, 0xbe}, {0x0f, 0xbf}};
  for (uint8_t row = 0; row < 0x40; row += 8) {
    for (uint8_t form = 0; form < 4; ++form) {
      opcodes.push_back({static_cast<uint8_t>(row + form)});
    }
  }
  std::vector<std::vector<uint8_t>> all;
  for (const std::vector<uint8_t>& opcode : opcodes) {
    for (const uint8_t prefix : std::array<uint8_t, 3>{0x40, 0x48, 0x66}) {
      for (const uint8_t operands : std::array<uint8_t, 4>{0xc1, 0xe9, 0x03, 0x3b}) {
        all.push_back({prefix});
        all.back().insert(all.back().end(), opcode.begin(), opcode.end());
        all.back().insert(all.back().end(), {operands, 0x81});
      }
    }
  }
  return all;
}

TEST(Thread, ComputesIntegersAsUnicornDoes) {
  constexpr uint64_t kCodeAt = 0x10000;
  constexpr uint64_t kDataAt = 0x20000;
  constexpr std::array<uint64_t, 8> kEdges = {
      0, 1, 0x0f, 0x80, 0x7fff, 0x8000'0000, uint64_t{1} << 63U, UINT64_MAX};
  Workbench bench;
  GuestMemory memory;
  const std::span<uint8_t> code = memory.map(kCodeAt, 16, GuestMemory::kExecute);
  memory.map(kDataAt, 8, GuestMemory::kRead | GuestMemory::kWrite);
  uint64_t round = 0;
  const auto next_value = [&] {
    return ++round % 3 == 0 ? scramble(round) : kEdges[scramble(round) % kEdges.size()];
  };
  for (const std::vector<uint8_t>& bytes : integer_instructions()) {
    std::ranges::copy(bytes, code.begin());
    for (int trial = 0; trial < 20; ++trial) {
      Thread thread(bench, memory, 0);
      std::ranges::generate(thread.registers.gpr, next_value);
      thread.registers.gpr[kRbx] = kDataAt;
      thread.registers.rip = kCodeAt;
      Context expected = thread.registers;
      uint32_t flags = thread.eflags;
      const uint64_t stored = next_value();
      memory.put(kDataAt, stored);
      ASSERT_EQ(bench.cpu.execute(bench.decoder.decode(code, 0), kDataAt, expected, flags, memory),
                Cpu::Outcome::kDone);
      const std::optional<uint64_t> expected_memory = memory.get<uint64_t>(kDataAt);
      memory.put(kDataAt, stored);
      ASSERT_EQ(thread.step(), Thread::Step::kDone);
      ASSERT_EQ(std::tuple(thread.registers.gpr, thread.eflags, memory.get<uint64_t>(kDataAt)),
                std::tuple(expected.gpr, flags, expected_memory))
          << disassemble(code, 0).text;
    }
  }
}

}  // namespace
}  // namespace unspool::test
