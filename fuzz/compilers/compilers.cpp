#include "fuzz/compilers/compilers.h"

#include <fmt/format.h>
#include <sys/wait.h>

#include "fuzz/compilers/source_text.h"

namespace unspool {
namespace {

constexpr const char* kVersion2Flag = "-fwinx64-eh-unwindv2=best-effort";
constexpr const char* kVersion3Flag = "-fwinx64-eh-unwind=v3";
constexpr const char* kApxFlag = "-mapxf";

Command plus(Command command, const Command& more) {
  command.insert(command.end(), more.begin(), more.end());
  return command;
}

}  // namespace

std::string Compiler::short_version() const {
  std::string text;
  for (const std::string_view line : split_lines(version)) {
    text += text.empty() || line.starts_with("Target:") ? fmt::format("{}\n", line) : "";
  }
  return without_paths(text);
}

void Build::set_tree(traced::Program traced) {
  program = {write_source(traced), traced.is_cxx};
  tree = std::move(traced);
}

CompilerRun run_compiler(const Build& build, const Command& more, const std::filesystem::path& scratch,
                         std::chrono::seconds time_limit) {
  int status = 0;
  // Naming the frames of a crash takes clang longer than the compilation.
  const ProgramOptions options{
      .time_limit = time_limit,
      .may_fail = true,
      .environment = {"LC_ALL=C", "LLVM_DISABLE_SYMBOLIZATION=1", "TMPDIR=" + scratch.string()},
      .wait_status = &status};
  const Command quietly = build.compiler->is_clang ? Command{"-fno-crash-diagnostics"} : Command();
  const Result<std::string> output = run_program(plus(plus(build.command, quietly), more), options);
  if (!output) {
    return {.output = "the compiler " + output.error().message};
  }
  return {status == 0, WIFSIGNALED(status) ? WTERMSIG(status) : 0, *output};
}

Result<Compiler> identify_compiler(Command command) {
  const Result<std::string> version = run_program(plus(command, {"--version"}));
  if (!version) {
    return fail(fmt::format("`{} --version`: {}", join_command(command), version.error().message));
  }
  Compiler compiler{.command = std::move(command), .version = *version};
  compiler.is_clang = version->find("clang") != std::string::npos;
  compiler.targets_msvc = version->find("windows-msvc") != std::string::npos;
  const auto accepts = [&](std::string_view flag) {
    return run_program(plus(compiler.command, {std::string(flag), "-fsyntax-only", "-x", "c", "/dev/null"}))
        .has_value();
  };
  // With APX, clang refuses version 2 only when it comes to a function.
  compiler.emits_version_2 =
      compiler.is_clang && std::ranges::count(compiler.command, kApxFlag) == 0 && accepts(kVersion2Flag);
  compiler.emits_version_3 = compiler.is_clang && accepts(kVersion3Flag);
  compiler.has_apx = std::ranges::count(compiler.command, "-mno-apxf") == 0 && accepts(kApxFlag);
  // Earlier clangs take the flag, and their back end ignores it.
  const size_t number = std::min(version->find("version "), version->size());
  const bool is_recent = std::strtol(version->substr(number).erase(0, 8).c_str(), nullptr, 10) >= 17;
  compiler.has_async_exceptions = compiler.targets_msvc && is_recent && accepts(kAsyncExceptionsFlag);
  compiler.name = std::filesystem::path(compiler.command.front()).filename().string();
  if (compiler.is_clang) {
    compiler.name += compiler.targets_msvc ? "-msvc" : "-gnu";
  }
  return compiler;
}

std::vector<Compiler> find_compilers() {
  std::vector<Command> commands;
  for (const std::filesystem::path& gcc : find_programs("x86_64-w64-mingw32-gcc")) {
    // Debian has one compiler under both a plain and a numbered name.
    commands.assign(1, {gcc.filename().string()});
  }
  for (const std::filesystem::path& clang : find_programs("clang")) {
    commands.push_back({clang.filename().string(), "--target=x86_64-pc-windows-msvc"});
    commands.push_back({clang.filename().string(), "--target=x86_64-w64-windows-gnu"});
  }
  std::vector<Compiler> compilers;
  for (Command& command : commands) {
    if (Result<Compiler> compiler = identify_compiler(std::move(command))) {
      compilers.push_back(std::move(*compiler));
    }
  }
  return compilers;
}

std::vector<Command> standard_matrix(const Compiler& compiler) {
  std::vector<Command> flags = {{"-O0"}, {"-O2"}, {"-Os", "-fno-omit-frame-pointer"}, {"-O3", "-mavx2"}};
  if (compiler.emits_version_2) {
    flags.push_back({"-O2", kVersion2Flag});
  }
  if (compiler.emits_version_3) {
    flags.push_back({"-O2", kVersion3Flag});
  }
  if (compiler.has_apx) {
    flags.push_back({"-O2", kApxFlag});
  }
  for (Command& command : flags) {
    command = plus(compiler.command, command);
  }
  return flags;
}

Command with_random_flags(const Compiler& compiler, Choices& choices) {
  Command command =
      plus(compiler.command, {"-w", choices.pick({"-O0", "-O1", "-O2", "-O2", "-O2", "-O3", "-Os"})});
  const auto maybe = [&](unsigned odds, const Command& flags) {
    if (choices.one_in(odds)) {
      command = plus(command, flags);
    }
  };
  if (compiler.is_clang) {
    // Or each crash leaves a reproducer among the temporary files.
    command.emplace_back("-fno-crash-diagnostics");
  }
  maybe(3, {"-fno-omit-frame-pointer"});
  maybe(2, {choices.pick({"-mavx2", "-mavx2", "-mavx512f"})});
  maybe(4, {choices.pick({"-fstack-protector-strong", "-fstack-protector-all"})});
  maybe(4, {choices.pick(
               {"-mno-stack-arg-probe", compiler.is_clang ? "-mstack-probe-size=512" : "-fstack-check"})});
  maybe(4, {"-ffunction-sections"});
  maybe(4, compiler.targets_msvc ? Command{"-Xclang", "-cfguard"} : Command{"-fcf-protection=full"});
  if (compiler.emits_version_2) {
    maybe(2, {kVersion2Flag});
  }
  return command;
}

Command with_random_extensions(Command command, const Compiler& compiler, Choices& choices) {
  // APX brings version 3 with it where the compiler has that, and is refused with an older one.
  const char* flag = nullptr;
  if (compiler.has_apx && choices.one_in(4)) {
    flag = kApxFlag;
  } else if (compiler.emits_version_3 && choices.one_in(3)) {
    flag = kVersion3Flag;
  }
  if (flag != nullptr) {
    std::erase(command, kVersion2Flag);
    command.emplace_back(flag);
  }
  return command;
}

Command with_exotic_flags(Command command, const Compiler& compiler, Choices& choices) {
  const std::initializer_list<const char*> for_clang = {"-Oz",
                                                        "-mstackrealign",
                                                        "-fexceptions",
                                                        "-finstrument-functions",
                                                        "-fno-jump-tables",
                                                        "-fno-optimize-sibling-calls",
                                                        "-funroll-loops"};
  const std::initializer_list<const char*> for_gcc = {"-Og",
                                                      "-mstackrealign",
                                                      "-fexceptions",
                                                      "-finstrument-functions",
                                                      "-mcmodel=large",
                                                      "-fnon-call-exceptions",
                                                      "-fno-optimize-sibling-calls",
                                                      "-fstack-clash-protection",
                                                      "-mno-accumulate-outgoing-args",
                                                      "-fzero-call-used-regs=used",
                                                      "-mtune=k8",
                                                      "-funroll-loops"};
  while (choices.one_in(2)) {
    command.emplace_back(choices.pick(compiler.is_clang ? for_clang : for_gcc));
  }
  if (compiler.has_async_exceptions && choices.one_in(4)) {
    command.emplace_back(kAsyncExceptionsFlag);
  }
  return command;
}

Command with_flags_to_run(const Compiler& compiler, const traced::Program& tree, Choices& choices) {
  Command command =
      plus(compiler.command, {"-w", choices.pick({"-O0", "-O1", "-O2", "-O2", "-O2", "-O3", "-Os"})});
  const auto add_if = [&](bool is_wanted, std::string_view flag) {
    if (is_wanted) {
      command.emplace_back(flag);
    }
  };
  add_if(choices.one_in(3), "-fno-omit-frame-pointer");
  add_if(choices.one_in(5), "-fstack-protector-strong");
  add_if(choices.one_in(5), "-ffunction-sections");
  add_if(choices.one_in(3) && compiler.emits_version_2, kVersion2Flag);
  add_if(needs_async_exceptions(tree), kAsyncExceptionsFlag);
  add_if(compiler.is_clang && !compiler.targets_msvc && !tree.is_cxx, "-fms-extensions");
  // The user's own flags may ask for instructions that `run` lacks.
  add_if(
      std::ranges::any_of(compiler.command, [](const std::string& word) { return word.starts_with("-m"); }),
      "-mno-avx");
  return command;
}

Result<Case> compile(Command command, const std::filesystem::path& source,
                     const std::filesystem::path& object, std::chrono::seconds time_limit) {
  std::error_code ignored;
  std::filesystem::remove(object, ignored);
  const Result<std::string> output =
      run_program(plus(std::move(command), {"-c", source.string(), "-o", object.string()}), {time_limit});
  if (!output) {
    return fail("the compiler " + output.error().message);
  }
  // The mapping outlives the file's name.
  Result<Case> content = read_inputs({object}).front().content;
  std::filesystem::remove(object, ignored);
  return content.map_error(
      [](const Error& error) { return Error{"the compiler's output: " + error.message}; });
}

}  // namespace unspool
