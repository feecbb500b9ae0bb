#include "tests/support/programs.h"

#include <fmt/format.h>

#include <iterator>
#include <sstream>
#include <stdexcept>

#include "emu/host/files.h"
#include "emu/inputs/inputs.h"
#include "tests/support/needs.h"

namespace unspool::test {
namespace {

template <class T>
T or_throw(Result<T> result, const std::string& subject) {
  if (!result) {
    throw std::runtime_error(subject + ": " + result.error().message);
  }
  return std::move(*result);
}

/// What step_case.c reads: the module at its RVAs with the table after it, and then four numbers.
/// All else is RET, so that a call to an import returns.
std::string flat_image(const Module& module) {
  const Rva top =
      std::max(module.sections.back().range.end, module.imports.empty() ? 0 : module.imports.back().rva);
  std::vector<uint8_t> image(align_up(top + 16, 16), 0xc3);
  for (const Section& section : module.sections) {
    std::ranges::copy(section.data, image.begin() + section.range.begin);
  }
  const auto table = static_cast<Rva>(image.size());
  for (const RuntimeFunction& row : module.table) {
    append(image, row);
  }
  const Range code = std::ranges::find_if(module.sections, &Section::executable)->range;
  append(image,
         std::array<uint32_t, 4>{code.begin, code.end, table, static_cast<uint32_t>(module.table.size())});
  return std::string(as_text(image));
}

}  // namespace

std::string read_text(const std::filesystem::path& path) {
  need_tools_of(path.string());
  return std::string(as_text(or_throw(read_file(path), path).bytes));
}

Case load_case(const std::filesystem::path& path) {
  need_tools_of(path.string());
  return or_throw(read_inputs({path}).front().content, path);
}

std::string Sandbox::write(const std::string& name, std::string_view contents) const {
  std::filesystem::create_directories(std::filesystem::path(path(name)).parent_path());
  or_throw(write_file(path(name), contents).map([] { return true; }), name);
  return path(name);
}

Finished Sandbox::shell(const std::string& script) const {
  need_tools_of(script);
  const TemporaryFolder streams;
  const std::string out = streams.path() / "out";
  const std::string err = streams.path() / "err";
  const std::string bin = std::filesystem::path(UNSPOOL_PROGRAM).parent_path();
  const std::string absent = streams.path() / "absent";
  const std::string watched =
      fmt::format(R"(command_not_found_handle() {{ printf %s "$1" >{}; return 127; }}; {})",
                  join_command({absent}), script);
  const std::string wrapper = R"(PATH=$3:$PATH bash -c "$0" >"$1" 2>"$2"; echo $?)";
  const std::string status = or_throw(
      run_program({"sh", "-c", wrapper, watched, out, err, bin}, {std::chrono::minutes(9), folder_.path()}),
      script);
  if (std::filesystem::exists(absent)) {
    lack(read_text(absent));
  }
  return {std::stoi(status), read_text(out), read_text(err)};
}

std::string Sandbox::must(const std::string& script) const {
  const Finished finished = shell("set -e; " + script);
  if (finished.status != 0) {
    throw std::runtime_error(
        fmt::format("`{}` gives status {}: {}{}", script, finished.status, finished.out, finished.err));
  }
  return finished.out;
}

std::string Sandbox::assemble(const std::string& name, const std::string& source) const {
  const std::string file = write(".source.s", ".intel_syntax noprefix\n.text\n" + source + "\n");
  must(join_command({"x86_64-w64-mingw32-as", file, "-o", name}));
  return path(name);
}

std::string Sandbox::wine(const std::string& program, const Command& arguments) const {
  // Making a prefix takes many seconds, so it is kept, and two tests must not make it at once.
  // Debian 13's Wine aborts if TMPDIR is set.
  std::string out = must(fmt::format(
      "env -u TMPDIR WINEDEBUG=-all WINEDLLOVERRIDES=mscoree,mshtml= WINEPREFIX={0}/wine flock -o "
      "{0}/wine.lock {1} {0}/{2} {3}",
      join_command({TESTS_DIR}), WINE_PROGRAM, program, join_command(arguments)));
  std::erase(out, '\r');
  return out;
}

std::vector<std::set<Rva>> Sandbox::wrong_under_wine(const std::vector<Module>& modules) const {
  Command files;
  for (const Module& module : modules) {
    files.push_back(fmt::format("{}.flat", files.size()));
    write(files.back(), flat_image(module));
  }
  std::vector<std::set<Rva>> wrong;
  std::istringstream lines(wine("step_case.exe", files));
  for (std::string line; std::getline(lines, line);) {
    std::istringstream numbers(line);
    wrong.emplace_back(std::istream_iterator<Rva>(numbers), std::istream_iterator<Rva>());
  }
  return wrong;
}

}  // namespace unspool::test
