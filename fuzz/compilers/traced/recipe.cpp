#include "fuzz/compilers/traced/recipe.h"

#include "fuzz/compilers/source_text.h"

namespace unspool::traced {
namespace {

std::string link_without_sdk(const Compiler& compiler) {
  constexpr std::string_view kStart =
#include "start.c.inc"
      ;
  constexpr std::string_view kImportLines =
#include "imports.txt.inc"
      ;
  const std::vector<std::filesystem::path> linkers = find_programs("lld-link");
  const std::string linker = linkers.empty() ? "lld-link" : linkers.back().filename().string();
  std::string text = fmt::format("cat > start.c <<'END'\n{}END\n{} -w -c start.c -o start.obj\n", kStart,
                                 without_paths(join_command(compiler.command)));
  std::string libraries;
  for (const std::string_view line : split_lines(kImportLines)) {
    const std::string_view dll = line.substr(0, line.find(' '));
    text +=
        fmt::format("echo 'LIBRARY {0} EXPORTS{1}' > {0}.def\n{2} /machine:x64 /def:{0}.def /out:{0}.lib\n",
                    dll, line.substr(dll.size()), linker);
    libraries += fmt::format(" {}.lib", dll);
  }
  return fmt::format("{}{} /subsystem:console start.obj{} program.obj /out:program.exe\n", text, linker,
                     libraries);
}

std::string link_with_mingw(const Build& build) {
  const Compiler& compiler = *build.compiler;
  return fmt::format(
      "{} program.obj -static -fstack-protector {}-o program.exe\n",
      compiler.is_clang ? "x86_64-w64-mingw32-gcc" : without_paths(join_command(compiler.command)),
      build.program.is_cxx ? "-lsupc++ " : "");
}

}  // namespace

std::string commands_to_run(const Build& build) {
  return (build.compiler->targets_msvc ? link_without_sdk(*build.compiler) : link_with_mingw(build)) +
         "wine ./program.exe\n";
}

}  // namespace unspool::traced
