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
  need_tools_of(page.substr(page.find("```sh")));
  for (const auto& [words, tool] :
       {std::pair("unwinder gdb", "x86_64-w64-mingw32-gdb"), {"unwinder lldb", "lldb-19"}}) {
    if (page.find(words) != std::string::npos && status_of(std::string("command -v ") + tool) != 0) {
      lack(tool);
    }
  }
  for (const std::string file :
       {"/usr/x86_64-w64-mingw32/lib/zlib1.dll", "/usr/lib/x86_64-linux-gnu/wine/"}) {
    if (page.find(file) != std::string::npos && !std::filesystem::exists(file)) {
      lack(file);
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
