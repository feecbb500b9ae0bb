#include "emu/host/subprocess.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <poll.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <map>
#include <utility>

#include "emu/host/janitor.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

using Clock = std::chrono::steady_clock;

std::vector<char*> pointers_into(std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (std::string& word : words) {
    pointers.push_back(word.data());
  }
  pointers.push_back(nullptr);
  return pointers;
}

std::vector<std::string> environment_with(const std::vector<std::string>& settings) {
  const auto name_of = [](std::string_view setting) { return setting.substr(0, setting.find('=')); };
  std::vector<std::string> all = settings;
  std::erase_if(all, [&](const std::string& setting) { return setting == name_of(setting); });
  for (char* const* own = environ; *own != nullptr; ++own) {
    if (std::ranges::count(settings, name_of(*own), name_of) == 0) {
      all.emplace_back(*own);
    }
  }
  return all;
}

tl::unexpected<Error> no_pipe() {
  return fail("there is no pipe to be had: " + std::generic_category().message(errno));
}

/// A negative `input` stands for none.
Result<pid_t> spawn(Command command, const ProgramOptions& options, int input, int output) {
  const std::vector<char*> arguments = pointers_into(command);
  std::vector<std::string> environment = environment_with(options.environment);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  if (input < 0) {
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  } else {
    posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
  }
  posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
  if (options.drops_errors) {
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
  } else {
    posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
  }
  if (!options.directory.empty()) {
    posix_spawn_file_actions_addchdir_np(&actions, options.directory.c_str());
  }
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, options.ends_by_itself ? 0 : POSIX_SPAWN_SETPGROUP);
  pid_t child = 0;
  const int error = posix_spawnp(&child, arguments.front(), &actions, &attributes, arguments.data(),
                                 pointers_into(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) {
    return fail(
        fmt::format("{} cannot be started: {}", command.front(), std::generic_category().message(error)));
  }
  // Its group is its own, which the terminal's Ctrl-C does not reach.
  if (!options.ends_by_itself) {
    janitor::watch_group(child);
  }
  return child;
}

/// Collects output until the program ends. Returns its wait status, or nothing at the time limit.
std::optional<int> await(pid_t child, int pipe, const ProgramOptions& options, std::string& output) {
  const Clock::time_point deadline = Clock::now() + options.time_limit;
  std::array<char, 1U << 16U> block{};
  std::optional<int> status;
  for (pollfd watched{pipe, POLLIN, 0}; Clock::now() < deadline;) {
    // A daemon that it starts may keep the pipe open, so the end of the output is not waited for.
    const int patience_ms = watched.fd < 0 ? 1 : 50;
    const bool is_ready = poll(&watched, 1, status ? 0 : patience_ms) > 0;
    const ssize_t count = is_ready ? read(pipe, block.data(), block.size()) : 0;
    if (count > 0) {
      output.append(block.data(), std::min(static_cast<size_t>(count), options.output_limit - output.size()));
      continue;
    }
    if (status) {
      break;
    }
    watched.fd = is_ready ? -1 : watched.fd;
    // A host that ignores SIGCHLD, or reaps all children, leaves none to wait for.
    if (int raw = 0; waitpid(child, &raw, WNOHANG) != 0) {
      status = raw;
    }
  }
  return status;
}

std::string_view most_telling_line(std::string_view output) {
  const size_t error = std::min(output.find("error"), output.find("Error"));
  const size_t start = error == std::string_view::npos ? 0 : output.rfind('\n', error) + 1;
  return output.substr(start, std::min<size_t>(output.find('\n', start) - start, 200));
}

}  // namespace

Result<Command> split_command(std::string_view text) {
  Command words;
  bool is_in_word = false;
  char quote = 0;
  for (size_t at = 0; at < text.size(); ++at) {
    const char letter = text[at];
    if (quote == 0 && (letter == ' ' || letter == '\t' || letter == '\n')) {
      is_in_word = false;
      continue;
    }
    if (!std::exchange(is_in_word, true)) {
      words.emplace_back();
    }
    if (quote == 0 ? letter == '\'' || letter == '"' : letter == quote) {
      quote = quote == 0 ? letter : '\0';
      continue;
    }
    const char next = at + 1 < text.size() ? text[at + 1] : '\0';
    const bool escapes =
        letter == '\\' && next != 0 && (quote == 0 || (quote == '"' && (next == '"' || next == '\\')));
    words.back() += text[escapes ? ++at : at];
  }
  if (quote != 0 || words.empty()) {
    return fail(words.empty() ? "a command is empty" : fmt::format("a quote is not closed in `{}`", text));
  }
  return words;
}

std::string join_command(const Command& command) {
  std::string text;
  for (const std::string& word : command) {
    const bool is_plain = !word.empty() && std::ranges::all_of(word, [](char letter) {
      return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
             std::string_view("-_=+./,:@").find(letter) != std::string_view::npos;
    });
    text += text.empty() ? "" : " ";
    text += is_plain ? "" : "'";
    for (const char letter : word) {
      text += letter == '\'' ? "'\\''" : std::string(1, letter);
    }
    text += is_plain ? "" : "'";
  }
  return text;
}

Result<std::string> run_program(const Command& command, const ProgramOptions& options) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) {
    return no_pipe();
  }
  const Result<pid_t> child = spawn(command, options, -1, ends[1]);
  close(ends[1]);
  std::string output;
  std::optional<int> status;
  if (child) {
    status = await(*child, ends[0], options, output);
    if (!status) {
      kill(options.ends_by_itself ? *child : -*child, SIGKILL);
      waitpid(*child, nullptr, 0);
    }
    if (!options.ends_by_itself) {
      janitor::forget_group(*child);
    }
  }
  close(ends[0]);
  if (!child || !status) {
    return child ? fail(fmt::format("timed out after {} s", options.time_limit.count()))
                 : fail(child.error());
  }
  if (options.wait_status != nullptr) {
    *options.wait_status = *status;
  }
  if (*status != 0 && !options.may_fail) {
    const std::string how = WIFEXITED(*status) ? fmt::format("failed with status {}", WEXITSTATUS(*status))
                                               : fmt::format("crashed with signal {}", WTERMSIG(*status));
    return fail(output.empty() ? how : fmt::format("{}: {}", how, most_telling_line(output)));
  }
  return output;
}

Result<std::unique_ptr<RunningProgram>> RunningProgram::start(const Command& command,
                                                              const ProgramOptions& options) {
  std::unique_ptr<RunningProgram> program(new RunningProgram);
  std::array<int, 2> ends{};
  if (pipe2(program->to_child_.data(), O_CLOEXEC) != 0 || pipe2(ends.data(), O_CLOEXEC) != 0) {
    return no_pipe();
  }
  program->from_child_ = ends[0];
  program->has_errors_in_output_ = !options.drops_errors;
  fcntl(program->to_child_[1], F_SETFL, O_NONBLOCK);
  const Result<pid_t> child = spawn(command, options, program->to_child_[0], ends[1]);
  close(ends[1]);
  if (!child) {
    return fail(child.error());
  }
  program->child_ = *child;
  return program;
}

RunningProgram::~RunningProgram() {
  if (child_ != 0) {
    kill(-child_, SIGKILL);
    janitor::forget_group(child_);
    while (waitpid(child_, nullptr, 0) < 0 && errno == EINTR) {
    }
  }
  for (const int descriptor : {to_child_[0], to_child_[1], from_child_}) {
    if (descriptor >= 0) {
      close(descriptor);
    }
  }
}

RunningProgram::Event RunningProgram::wait(Deadline deadline, int other) {
  while (Clock::now() < deadline) {
    std::array<pollfd, 3> watched = {
        {{from_child_, POLLIN, 0}, {other, POLLIN, 0}, {input_.empty() ? -1 : to_child_[1], POLLOUT, 0}}};
    // Its own children may keep the pipe open, so its death need not show there.
    const int patience_ms = from_child_ < 0 ? 1 : 50;
    if (poll(watched.data(), watched.size(), patience_ms) == 0 && has_ended() &&
        poll(watched.data(), 1, 0) == 0) {
      return Event::kEnded;
    }
    if (watched[2].revents != 0) {
      input_.erase(0, std::max<ssize_t>(write(to_child_[1], input_.data(), input_.size()), 0));
    }
    if (watched[0].revents != 0) {
      std::array<char, 1U << 14U> block{};
      if (const ssize_t count = read(from_child_, block.data(), block.size()); count > 0) {
        output_.append(block.data(), count);
        constexpr size_t kMostRemembered = 1024;
        last_words_.append(block.data(), has_errors_in_output_ ? count : 0);
        last_words_.erase(0, last_words_.size() - std::min(last_words_.size(), kMostRemembered));
        return Event::kOutput;
      }
      close(std::exchange(from_child_, -1));
    }
    if (watched[1].revents != 0) {
      return Event::kOtherIsReady;
    }
  }
  return Event::kTimedOut;
}

/// The process is left a zombie, so that its group's number stays its own until the group is killed.
bool RunningProgram::has_ended() const {
  siginfo_t info{};
  return waitid(P_PID, child_, &info, WEXITED | WNOHANG | WNOWAIT) != 0 || info.si_pid != 0;
}

std::string RunningProgram::describe_end() const {
  siginfo_t info{};
  waitid(P_PID, child_, &info, WEXITED | WNOHANG | WNOWAIT);
  if (info.si_code != CLD_EXITED) {
    return fmt::format("crashes with signal {}", info.si_status);
  }
  std::string_view words = last_words_;
  words = words.substr(0, words.find_last_not_of("\r\n ") + 1);
  const size_t last_error = words.rfind("error");
  words.remove_prefix(words.rfind('\n', last_error) + 1);
  return fmt::format("ends with status {}{}{}", info.si_status, words.empty() ? "" : ": ",
                     printable(most_telling_line(words)));
}

std::vector<std::filesystem::path> find_programs(std::string_view stem) {
  namespace fs = std::filesystem;
  const char* variable = std::getenv("PATH");
  // By version, the plain name last, so that a link to a numbered one is the duplicate.
  std::map<uint64_t, fs::path> by_version;
  std::error_code ignored;
  for (std::string_view rest = variable != nullptr ? variable : ""; !rest.empty();) {
    const std::string_view folder = rest.substr(0, rest.find(':'));
    rest.remove_prefix(std::min(folder.size() + 1, rest.size()));
    for (const fs::directory_entry& entry : fs::directory_iterator(folder, ignored)) {
      const std::string name = entry.path().filename().string();
      const bool is_numbered =
          name.starts_with(stem) && name.size() > stem.size() + 1 && name[stem.size()] == '-';
      const std::optional<uint64_t> version =
          is_numbered ? parse_number(name.substr(stem.size() + 1)) : std::nullopt;
      if ((version || name == stem) && access(entry.path().c_str(), X_OK) == 0) {
        by_version.emplace(version.value_or(UINT64_MAX), entry.path());
      }
    }
  }
  std::vector<fs::path> programs;
  for (const auto& [version, path] : by_version) {
    if (version != UINT64_MAX || std::ranges::none_of(programs, [&, &own = path](const fs::path& other) {
          return fs::equivalent(own, other, ignored);
        })) {
      programs.push_back(path);
    }
  }
  return programs;
}

TemporaryFolder::TemporaryFolder()
    : TemporaryFolder(std::filesystem::temp_directory_path() / "unspool-XXXXXX") {}

TemporaryFolder::TemporaryFolder(const std::filesystem::path& pattern) {
  std::string name = pattern.string();
  if (mkdtemp(name.data()) == nullptr) {
    throw std::filesystem::filesystem_error("cannot make a folder", name, {errno, std::generic_category()});
  }
  path_ = name;
  janitor::watch_folder(path_);
}

TemporaryFolder::~TemporaryFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
  janitor::forget_folder(path_);
}

std::string newest_program(std::initializer_list<std::string_view> stems) {
  for (const std::string_view stem : stems) {
    if (const std::vector<std::filesystem::path> programs = find_programs(stem); !programs.empty()) {
      return std::filesystem::absolute(programs.back()).string();
    }
  }
  return "";
}

}  // namespace unspool
