#include "emu/host/janitor.h"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <climits>
#include <csignal>
#include <cstdlib>
#include <mutex>
#include <set>
#include <thread>

#include "emu/host/guest.h"

namespace unspool::janitor {
namespace {

constexpr std::array kInterruptions = {SIGINT, SIGTERM, SIGHUP};

struct Order {
  enum Kind : int { kWatchGroup, kForgetGroup, kWatchFolder, kForgetFolder, kFinish };

  Kind kind = kFinish;
  /// A group, or for kFinish the signal that the owner has caught.
  int number = 0;
  std::array<char, PATH_MAX> folder{};
};

// Set once, before the handlers are installed.
pid_t owner = 0;
pid_t process = 0;
int channel = -1;

/// The owner's other threads must neither start programs nor take the killed ones for crashes.
void park_threads(int number) {
  std::error_code ignored;
  for (const auto& task :
       std::filesystem::directory_iterator("/proc/" + std::to_string(owner) + "/task", ignored)) {
    syscall(SYS_tgkill, owner, std::stoi(task.path().filename().string()), number);
  }
}

void clear_away(const std::set<int>& groups, const std::set<std::string>& folders) {
  constexpr std::chrono::milliseconds kMoment(50);
  // A compiler removes its own temporary files at the first.
  for (const int number : {SIGTERM, SIGKILL}) {
    for (const int group : groups) {
      kill(-group, number);
    }
    std::this_thread::sleep_for(groups.empty() ? kMoment.zero() : kMoment);
  }
  for (const std::string& folder : folders) {
    std::error_code ignored;
    std::filesystem::remove_all(folder, ignored);
  }
}

[[noreturn]] void serve(int socket) noexcept {
  // What is sent to the owner's process group must not reach it.
  setsid();
  for (const int number : kInterruptions) {
    std::signal(number, SIG_IGN);
  }
  // It must keep no pipe and no lock of the owner's open.
  dup2(socket, STDIN_FILENO);
  if (syscall(SYS_close_range, 1U, ~0U, 0U) != 0) {
    for (int descriptor = 1; descriptor < FD_SETSIZE; ++descriptor) {
      close(descriptor);
    }
  }
  std::set<int> groups;
  std::set<std::string> folders;
  for (Order order; recv(STDIN_FILENO, &order, sizeof(order), 0) > 0;) {
    if (order.kind == Order::kWatchGroup) {
      groups.insert(order.number);
    } else if (order.kind == Order::kForgetGroup) {
      groups.erase(order.number);
    } else if (order.kind == Order::kWatchFolder) {
      folders.insert(order.folder.data());
    } else if (order.kind == Order::kForgetFolder) {
      folders.erase(order.folder.data());
    } else {
      if (order.number != 0) {
        park_threads(order.number);
      }
      break;
    }
  }
  clear_away(groups, folders);
  _exit(0);
}

void post(const Order& order) {
  // A forked child has the channel too, and owns nothing.
  while (getpid() == owner && send(channel, &order, sizeof(order), MSG_NOSIGNAL) < 0 && errno == EINTR) {
  }
}

void finish(int number) {
  post({Order::kFinish, number});
  while (getpid() == owner && waitpid(process, nullptr, 0) < 0 && errno == EINTR) {
  }
}

void finish_and_die(int number) {
  static std::atomic<bool> is_dying = false;
  while (is_dying.exchange(true)) {
    pause();
  }
  finish(number);
  std::signal(number, SIG_DFL);
  std::raise(number);
}

void handle_interruptions() {
  struct sigaction action{};
  action.sa_handler = finish_and_die;
  sigfillset(&action.sa_mask);
  for (const int number : kInterruptions) {
    struct sigaction current{};
    if (sigaction(number, nullptr, &current) == 0 && current.sa_handler == SIG_DFL) {
      sigaction(number, &action, nullptr);
    }
  }
}

void start() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return;
  }
  owner = getpid();
  process = fork();
  if (process == 0) {
    close(ends[0]);
    serve(ends[1]);
  }
  close(ends[1]);
  if (process < 0) {
    close(ends[0]);
    owner = 0;
    return;
  }
  channel = ends[0];
  handle_interruptions();
  std::atexit([] { finish(0); });
}

void tell(Order::Kind kind, int number, const std::filesystem::path& folder = {}) {
  if (is_guest) {
    return;
  }
  static std::once_flag started;
  std::call_once(started, start);
  Order order{kind, number};
  // A name that is cut short would be another folder's.
  if (folder.native().size() < order.folder.size()) {
    folder.native().copy(order.folder.data(), order.folder.size());
    post(order);
  }
}

}  // namespace

void watch_group(int group) {
  tell(Order::kWatchGroup, group);
}

void watch_folder(const std::filesystem::path& folder) {
  tell(Order::kWatchFolder, 0, folder);
}

void forget_group(int group) {
  tell(Order::kForgetGroup, group);
}

void forget_folder(const std::filesystem::path& folder) {
  tell(Order::kForgetFolder, 0, folder);
}

}  // namespace unspool::janitor
