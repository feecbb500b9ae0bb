#include "decode/tables/handler_data.h"

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

HandlerData data_of(const std::string& name) {
  const Module module = corpus_case(name).module;
  HandlerData data = read_handler_data(module, primary_link(module, module.table.front()).value());
  data.sources.clear();
  return data;
}

TEST(HandlerData, IsRecognisedByItsStructure) {
  EXPECT_EQ(data_of("handler-scope-table").format, HandlerData::kScopeTable);
  EXPECT_EQ(data_of("handler-cxx-fh3").format, HandlerData::kCxx3);
  EXPECT_EQ(data_of("handler-lsda").format, HandlerData::kLsda);
  EXPECT_EQ(data_of("call-before-epilog").format, HandlerData::kUnknown);
}

TEST(HandlerData, Fh4GivesGuardedRangesAndContinuations) {
  for (const char* name : {"handler-cxx-fh4", "handler-cxx-fh4-separated"}) {
    const HandlerData data = data_of(name);
    EXPECT_EQ(data.format, HandlerData::kCxx4);
    ASSERT_EQ(data.guards.size(), 1);
    EXPECT_EQ(data.guards.front().range, (Range{0x1005, 0x100b}));
    EXPECT_THAT(data.continuations, ElementsAre(0x1011));
  }
}

}  // namespace
}  // namespace unspool::test
