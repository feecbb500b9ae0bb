#include "emu/host/subprocess.h"

#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(Subprocess, CommandsAreSplitAndNeverExpanded) {
  const Command words = split_command(R"(cc  -DA="b c" 'it'\''s' $HOME ; \* "")").value();
  EXPECT_THAT(words, ElementsAre("cc", "-DA=b c", "it's", "$HOME", ";", "*", ""));
  EXPECT_EQ(split_command(join_command(words)).value(), words);
  EXPECT_THAT(error_of(split_command("cc 'a")), HasSubstr("not closed"));
}

TEST(Subprocess, SaysHowAProgramFailed) {
  EXPECT_EQ(run_program({"echo", "a"}).value(), "a\n");
  EXPECT_EQ(error_of(run_program({"sh", "-c", "echo a; echo an error; exit 3"})),
            "failed with status 3: an error");
  EXPECT_EQ(error_of(run_program({"sleep", "100"}, {std::chrono::seconds(1)})), "timed out after 1 s");
  EXPECT_THAT(error_of(run_program({"no-such-program"})), HasSubstr("cannot be started"));
}

}  // namespace
}  // namespace unspool::test
