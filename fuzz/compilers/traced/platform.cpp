#include "fuzz/compilers/traced/platform.h"

#include <fmt/format.h>

#include "emu/host/files.h"
#include "fuzz/compilers/source_text.h"

namespace unspool::traced {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kStartSource =
#include "start.c.inc"
    ;
/// A line for each DLL: its name, and what programs may import from it.
constexpr std::string_view kImports =
#include "imports.txt.inc"
    ;

Result<void> run_tool(const Command& command, const fs::path& folder = {}) {
  return run_program(command, {.directory = folder})
      .map([](const std::string& /*output*/) {})
      .map_error([&](const Error& error) {
        return Error{fmt::format("{} {}", fs::path(command[0]).filename().string(), error.message)};
      });
}

}  // namespace

Platform::Platform() : wine_(newest_program({"wine", "wine64"})) {}

Result<std::unique_ptr<Platform>> Platform::open(const std::vector<std::string>& dlls) {
  auto platform = std::make_unique<Platform>();
  Result<std::vector<Library>> libraries = read_libraries(dlls);
  if (!libraries) {
    return fail(libraries.error());
  }
  platform->libraries_ = std::move(*libraries);
  return platform;
}

Result<std::span<const Library>> Platform::libraries_for(const Build& build) const {
  if (!build.compiler->targets_msvc || !build.program.is_cxx) {
    return std::span<const Library>();
  }
  if (libraries_.empty()) {
    return fail("C++ for the msvc target needs --dll vcruntime140.dll");
  }
  return libraries_;
}

bool Platform::runs_on_wines_dlls(const Build& build) const {
  return std::ranges::any_of(
      libraries_for(build).value_or(std::span<const Library>()),
      [](const Library& library) { return contains(as_text(library.linkage.headers), "Wine builtin DLL"); });
}

/// There is no Windows SDK here, so the start-up code and the import libraries are made once.
Result<Command> Platform::make_msvc_linker(const Compiler& compiler) const {
  const std::string linker = newest_program({"lld-link"});
  if (linker.empty()) {
    return fail("the msvc target needs lld-link, which is not on PATH");
  }
  const fs::path& folder = folder_.path();
  Command command = {linker, "/subsystem:console", "/debug:symtab", "/threads:1", folder / "start.obj"};
  Command build_start = compiler.command;
  build_start.insert(build_start.end(), {"-w", "-c", folder / "start.c", "-o", folder / "start.obj"});
  Result<void> status =
      write_file(folder / "start.c", kStartSource).and_then([&] { return run_tool(build_start); });
  for (const std::string_view line : split_lines(kImports)) {
    const std::string_view dll = line.substr(0, line.find(' '));
    command.push_back(folder / fmt::format("{}.lib", dll));
    status =
        status
            .and_then([&] {
              return write_file(folder / "imports.def",
                                fmt::format("LIBRARY {} EXPORTS{}\n", dll, line.substr(dll.size())));
            })
            .and_then([&] {
              return run_tool({linker, "/machine:x64", "/def:imports.def", "/out:" + command.back()}, folder);
            });
  }
  return status.map([&] { return command; });
}

Result<void> Platform::link(const Build& build, const fs::path& object, const fs::path& program) {
  const Compiler& compiler = *build.compiler;
  if (compiler.targets_msvc) {
    std::call_once(has_msvc_linker_, [&] { msvc_linker_ = make_msvc_linker(compiler); });
    return msvc_linker_.and_then([&](Command command) {
      command.insert(command.end(), {object, "/out:" + program.string()});
      return run_tool(command);
    });
  }
  // clang for this target uses MinGW's libraries, and MinGW's own driver knows best where they are.
  Command command = compiler.is_clang ? Command{"x86_64-w64-mingw32-gcc"} : compiler.command;
  command.insert(command.end(), {object, "-static", "-fstack-protector", "-o", program});
  if (build.program.is_cxx) {
    command.emplace_back("-lsupc++");
  }
  return run_tool(command);
}

Result<std::string> Platform::run_under_wine(const fs::path& program) {
  const std::lock_guard lock(mutex_);
  ProgramOptions options = prefix_.options(std::chrono::seconds(30));
  options.may_fail = true;
  return read_file(program)
      .and_then([&](const FileContents& file) {
        return write_file(prefix_.folder() / "program.exe", as_text(file.bytes));
      })
      .and_then([&] { return run_program({wine_, "./program.exe"}, options); })
      .map([](std::string output) {
        std::erase(output, '\r');
        return output;
      });
}

}  // namespace unspool::traced
