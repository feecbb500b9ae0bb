#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

std::vector<std::string> pages_with_commands() {
  std::vector<std::string> pages = {"README.md"};
  for (const auto& entry : std::filesystem::directory_iterator(SOURCE_DIR "/docs")) {
    if (entry.path().extension() == ".md" && read_text(entry.path()).find("```sh\n") != std::string::npos) {
      pages.push_back("docs/" + entry.path().filename().string());
    }
  }
  std::ranges::sort(pages);
  return pages;
}

class Manual : public Cli, public testing::WithParamInterface<std::string> {};

TEST_P(Manual, ItsCommandsRun) {
  const std::string page = read_text(SOURCE_DIR "/" + GetParam());
  for (const std::string tool : {"x86_64-w64-mingw32-gcc", "clang-19", "lldb-19", "x86_64-w64-mingw32-gdb"}) {
    const std::string stem = tool.ends_with("gdb") ? "unwinder gdb"
                             : tool == "lldb-19"   ? "unwinder lldb"
                                                   : tool;
    if (page.find(stem) != std::string::npos && status_of("command -v " + tool) != 0) {
      GTEST_SKIP() << tool << " is not installed";
    }
  }
  for (const std::string file :
       {"/usr/x86_64-w64-mingw32/lib/zlib1.dll", "/usr/lib/x86_64-linux-gnu/wine/"}) {
    if (page.find(file) != std::string::npos && !std::filesystem::exists(file)) {
      GTEST_SKIP() << file << " is not installed";
    }
  }
  assemble("my.obj", ".globl f\nf: ret");
  must(
      "x86_64-w64-mingw32-ld -shared -e 0 my.obj -o my.dll; ln -s /usr/lib/*/wine/x86_64-windows/ntdll.dll "
      ".");
  const Finished finished = shell("'" SOURCE_DIR "/tests/cli/run-page' '" SOURCE_DIR "' " + GetParam());
  EXPECT_EQ(finished.status, 0) << finished.err;
}

INSTANTIATE_TEST_SUITE_P(, Manual, testing::ValuesIn(pages_with_commands()), [](const auto& page) {
  std::string name = std::filesystem::path(page.param).stem();
  std::ranges::replace(name, '-', '_');
  return name;
});

}  // namespace
}  // namespace unspool::test
