#include "decode/unwind/function_tables.h"

#include "decode/unwind/stack_walk.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

class ArrayStack final : public Memory {
 public:
  explicit ArrayStack(std::vector<uint64_t> slots) : slots_(std::move(slots)) {}
  bool read(uint64_t address, uint64_t& value) const override {
    const bool is_inside = address / 8 < slots_.size();
    value = is_inside ? slots_[address / 8] : 0;
    return is_inside;
  }

 private:
  std::vector<uint64_t> slots_;
};

class Tables : public testing::Test {
 protected:
  Tables() { buffer.resize(0x100, 0x90); }

  Module memory(std::vector<RuntimeFunction> rows) const {
    Module module = module_from_buffer(buffer, {});
    module.image_base = 0x10000;
    module.table = std::move(rows);
    return module;
  }

  /// At 0, a push. At 8, the same with an exception handler at 0xf0.
  std::vector<uint8_t> buffer = from_hex("01 01 01 00 01 30 00 00  09 01 01 00 01 30 00 00 f0 00 00 00");
  FunctionTables tables;
};

TEST_F(Tables, AnAddedTableMayBeUnsortedAndIsGoneOnceRemoved) {
  tables.add_table(memory({{0x80, 0x90, 0}, {0x40, 0x50, 8}}), 0x5000);
  EXPECT_EQ(tables.find(0x10044)->row_address, 0x500c);
  EXPECT_EQ(tables.find(0x1008f)->entry.begin, 0x80);
  EXPECT_FALSE(tables.find(0x10050));
  EXPECT_TRUE(tables.remove(0x5000));
  EXPECT_FALSE(tables.remove(0x5000));
  EXPECT_FALSE(tables.find(0x10044));
}

TEST_F(Tables, ACallbackIsAskedOnlyInsideItsRange) {
  std::vector<uint64_t> asked;
  tables.add_callback(3, memory({}), 0x100, [&](uint64_t pc) {
    asked.push_back(pc);
    return FunctionTables::Row{{0x40, 0x50, 0}, 0x6000};
  });
  EXPECT_EQ(tables.find(0x10044)->row_address, 0x6000);
  EXPECT_FALSE(tables.find(0x10100));
  EXPECT_THAT(asked, ElementsAre(0x10044));
}

TEST_F(Tables, AnImageAnswersForItsOwnRange) {
  tables.add_table(memory({{0x40, 0x50, 0}}), 0x5000);
  tables.add_image(std::make_shared<Module>(memory({})), 0);
  EXPECT_FALSE(tables.find(0x10044));
}

TEST_F(Tables, TheSearchStopsAtFramesThatHaveAHandlerForThePass) {
  tables.add_table(memory({{0x40, 0x50, 8}, {0x80, 0x90, 0}}), 0x5000);
  const ArrayStack stack({0xb1, 0x10044, 0xb2, 0});
  const Context start{.rip = 0x10084};

  StackWalk search(tables, start, stack);
  const WalkedFrame frame = search.next_with_handler(kFlagExceptionHandler).value().value();
  EXPECT_EQ(frame.handler_for(kFlagExceptionHandler), 0x100f0);
  EXPECT_EQ(frame.context.gpr[kRbx], 0xb1);
  EXPECT_TRUE(search.done());
  EXPECT_FALSE(StackWalk(tables, start, stack).next_with_handler(kFlagTerminationHandler).value());
}

}  // namespace
}  // namespace unspool::test
