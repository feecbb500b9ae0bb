#pragma once

#include <nlohmann/json.hpp>

#include "tests/support/checking.h"

namespace unspool::test {

/// A folder that holds good.case, bad.case, doubt.case, warning.case and sample.dll.
class Cli : public testing::Test, protected Sandbox {
 protected:
  Cli() {
    write("good.case", read_text(kCorpus + "code-save.case"));
    write("bad.case", read_text(kCorpus + "vzeroupper-in-epilog.case"));
    write("doubt.case", read_text(kCorpus + "instruction-that-aborts-unicorn.case"));
    write("warning.case", read_text(kCorpus + "codes-ascending.case"));
    write("sample.dll", read_text(SAMPLE_DLL));
  }

  int status_of(const std::string& script) const { return shell(script).status; }
  nlohmann::json json_of(const std::string& script) const { return nlohmann::json::parse(shell(script).out); }

  /// Status 2, and one line on stderr.
  void expect_refusal(const std::string& script, const std::string& cause) const {
    const Finished finished = shell(script);
    EXPECT_EQ(finished.status, 2) << script;
    EXPECT_THAT(finished.err, HasSubstr(cause)) << script;
    EXPECT_EQ(std::ranges::count(finished.err, '\n'), 1) << finished.err;
  }
};

}  // namespace unspool::test
