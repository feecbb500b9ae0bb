#include "fuzz/mutation/other_tables.h"

#include "decode/unwind/unwinder.h"

namespace unspool {
namespace {

class QuestionStack final : public Memory {
 public:
  QuestionStack(const Module& module, const Question& question) : module_(module), question_(question) {}

  bool read(uint64_t address, uint64_t& value) const override {
    std::array<uint8_t, sizeof(uint64_t)> bytes{};
    value = is_stack_address(address) && question_.read(module_, address, bytes)
                ? std::bit_cast<uint64_t>(bytes)
                : scramble(~address);
    return true;
  }

 private:
  const Module& module_;
  const Question& question_;
};

class OtherTables final : public UnwinderSource, public ForeignUnwinder {
 public:
  explicit OtherTables(const Module& tables) : tables_(tables) {}

  std::unique_ptr<ForeignUnwinder> create() const override { return std::make_unique<OtherTables>(tables_); }
  void set_module(const Module* /*module*/) override {}
  Abilities abilities() const override { return {.knows_version_3 = true}; }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    for (size_t index = 0; index < questions.size(); ++index) {
      const UnwindResult<Frame> frame =
          unwind_frame(tables_, questions[index].context, QuestionStack(tables_, questions[index]));
      answers[index] = frame ? Answer{Answer::kUnwound, frame->apx_caller()} : Answer{Answer::kGaveUp};
    }
  }

 private:
  const Module& tables_;
};

}  // namespace

std::shared_ptr<const UnwinderSource> unwind_with_tables_of(const Module& tables) {
  return std::make_shared<OtherTables>(tables);
}

}  // namespace unspool
