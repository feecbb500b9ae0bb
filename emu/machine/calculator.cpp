#include "emu/machine/calculator.h"

#include "emu/machine/bits.h"

namespace unspool {
namespace {

/// The one piece of memory that an instruction accesses.
class OperandBus final : public Bus {
 public:
  explicit OperandBus(uint64_t contents) : bytes_(std::bit_cast<Buffer>(contents)) {}

  bool read(uint64_t address, std::span<uint8_t> bytes) override {
    const std::optional<Bytes> source = slice(bytes_, address, bytes.size());
    if (source) {
      std::ranges::copy(*source, bytes.begin());
    }
    return source.has_value();
  }

  bool write(uint64_t address, Bytes bytes) override {
    if (!slice(bytes_, address, bytes.size())) {
      return false;
    }
    std::ranges::copy(bytes, bytes_.begin() + address);
    return true;
  }

  uint64_t contents() const { return std::bit_cast<uint64_t>(bytes_); }

 private:
  using Buffer = std::array<uint8_t, sizeof(uint64_t)>;
  Buffer bytes_;
};

}  // namespace

const Calculator::Numbers* Calculator::compute(const Instruction& instruction, const Numbers& inputs) {
  constexpr size_t kAnswers = size_t{1} << 14U;
  answers_.resize(kAnswers);
  const Encoding& stand_in = instruction.form->stand_in;
  uint64_t hash = field<uint64_t>(stand_in.bytes, 0) + inputs.flags;
  for (const uint64_t part : {static_cast<uint64_t>(instruction.immediate), inputs.registers[0],
                              inputs.registers[1], inputs.registers[2] ^ inputs.memory}) {
    hash = (hash * 0x9e3779b97f4a7c15) + part;
  }
  Answer& answer = answers_[scramble(hash) % kAnswers];
  if (answer.stand_in != stand_in || answer.immediate != instruction.immediate || answer.inputs != inputs) {
    Numbers outputs;
    if (!run(instruction, inputs, outputs)) {
      return nullptr;
    }
    answer = {stand_in, instruction.immediate, inputs, outputs};
  }
  return &answer.outputs;
}

bool Calculator::run(const Instruction& instruction, const Numbers& inputs, Numbers& outputs) {
  const Form& form = *instruction.form;
  Context context;
  size_t count = 0;
  for_each_bit(form.gprs_in, [&](unsigned reg) { context.gpr[reg] = inputs.registers[count++]; });
  OperandBus bus(inputs.memory);
  uint32_t eflags = to_eflags(inputs.flags);
  if (cpu_.execute(instruction, 0, context, eflags, bus) != Cpu::Outcome::kDone) {
    return false;
  }
  count = 0;
  for_each_bit(form.gprs_out, [&](unsigned reg) { outputs.registers[count++] = context.gpr[reg]; });
  outputs.memory = bus.contents();
  outputs.flags = from_eflags(eflags);
  return true;
}

}  // namespace unspool
