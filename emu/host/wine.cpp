#include "emu/host/wine.h"

#include "emu/host/files.h"

namespace unspool {

/// Debian's Wine keeps its socket in the folder of /tmp that a file in the prefix names. One that it made
/// itself would never be removed.
WinePrefix::WinePrefix(std::string native_dlls) : native_dlls_(std::move(native_dlls)) {
  std::filesystem::create_directory(folder() / "prefix");
  const std::filesystem::path note = folder() / "prefix/wineserver";
  if (write_file(note, server_folder_.path().filename().string())) {
    std::filesystem::permissions(note, std::filesystem::perms::owner_read);
  }
}

WinePrefix::~WinePrefix() {
  // A server that is not found ends by itself, some seconds after its last program.
  if (const std::vector<std::filesystem::path> servers = find_programs("wineserver");
      !servers.empty() && std::filesystem::exists(folder() / "prefix/dosdevices")) {
    (void)run_program({servers.back().string(), "-k"}, options(std::chrono::seconds(10)));
  }
}

/// Setting up a prefix takes many seconds and starts services. While Wine does that it takes its DLLs from
/// where they are installed, which is enough for a console program. Debian 13's Wine aborts if TMPDIR is set.
ProgramOptions WinePrefix::options(std::chrono::seconds time_limit) const {
  return {.time_limit = time_limit,
          .directory = folder(),
          .environment = {"WINEPREFIX=" + (folder() / "prefix").string(), "TMPDIR", "WINEDEBUG=-all",
                          "WINEBOOTSTRAPMODE=1",
                          "WINEDLLOVERRIDES=wineboot.exe,winedbg.exe=d;" + native_dlls_ + "=n,b"},
          .drops_errors = true};
}

}  // namespace unspool
