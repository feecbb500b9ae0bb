// Runs an unwinder in a forked child, which sees the module as its parent does.
#include <fmt/format.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <system_error>

#include "emu/unwinders/unwinder.h"

namespace unspool {
namespace {

// Limits on one batch. They count CPU time, so that a busy machine makes no hangs. Once an unwinder has hung
// it is likely to do so often, and gets less. The wall-clock limit is for one that sleeps.
constexpr int kFirstLimitMs = 2000;
constexpr int kLimitAfterHangMs = 100;
constexpr int kWallLimitMs = 5000;

constexpr size_t kBatchSize = 128;

struct Mailbox {
  std::array<Question, kBatchSize> questions;
  std::array<Answer, kBatchSize> answers;
  size_t count = 0;
  int limit_ms = 0;
  std::atomic<size_t> answered = 0;
};

[[noreturn]] void throw_system_error(const char* what) {
  throw std::system_error(errno, std::generic_category(), what);
}

class IsolatedUnwinder final : public ForeignUnwinder {
 public:
  explicit IsolatedUnwinder(std::unique_ptr<ForeignUnwinder> inner) : inner_(std::move(inner)) {
    void* shared = mmap(nullptr, sizeof(Mailbox), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (shared == MAP_FAILED) {
      throw std::bad_alloc();
    }
    mailbox_ = new (shared) Mailbox;
  }

  ~IsolatedUnwinder() override {
    end_child();
    munmap(mailbox_, sizeof(Mailbox));
  }

  IsolatedUnwinder(const IsolatedUnwinder&) = delete;
  IsolatedUnwinder& operator=(const IsolatedUnwinder&) = delete;

  Abilities abilities() const override {
    Abilities abilities = inner_->abilities();
    abilities.batch_size = kBatchSize;
    return abilities;
  }

  void set_module(const Module* module) override {
    if (child_ != 0) {
      // An empty batch lets it close the module.
      exchange(0);
      end_child();
    }
    module_ = module;
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    if (child_ == 0) {
      start_child();
    }
    std::ranges::copy(questions, mailbox_->questions.begin());
    const bool completed = exchange(questions.size());
    const size_t answered = std::min<size_t>(mailbox_->answered, questions.size() - (completed ? 0 : 1));
    std::ranges::fill(answers, Answer{});
    std::copy_n(mailbox_->answers.begin(), answered, answers.begin());
    if (!completed) {
      describe_end(end_child(), answers[answered]);
    }
  }

 private:
  void start_child() {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
      throw_system_error("socketpair");
    }
    // Or a plug-in that calls exit() would write the parent's buffered report a second time.
    std::fflush(nullptr);
    const pid_t child = fork();
    if (child == 0) {
      close(ends[0]);
      serve(ends[1]);
    }
    close(ends[1]);
    if (child < 0) {
      close(ends[0]);
      throw_system_error("fork");
    }
    child_ = child;
    socket_ = ends[0];
  }

  [[noreturn]] void serve(int socket) noexcept {
    for (const int number : {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGPROF}) {
      std::signal(number, SIG_DFL);
    }
    prctl(PR_SET_DUMPABLE, 0);
    // What it prints must not end up inside the report.
    dup2(STDERR_FILENO, STDOUT_FILENO);
    inner_->set_module(module_);
    char token = 0;
    while (recv(socket, &token, 1, 0) == 1 && mailbox_->count != 0) {
      const itimerval limit{{0, 0}, {mailbox_->limit_ms / 1000, (mailbox_->limit_ms % 1000) * 1000L}};
      setitimer(ITIMER_PROF, &limit, nullptr);
      for (size_t index = 0; index < mailbox_->count; ++index) {
        inner_->answer({&mailbox_->questions[index], 1}, {&mailbox_->answers[index], 1});
        mailbox_->answered = index + 1;
      }
      send(socket, &token, 1, MSG_NOSIGNAL);
    }
    inner_->set_module(nullptr);
    std::fflush(stdout);
    _exit(0);
  }

  /// Has the child work on the mailbox. Returns whether it reported back.
  bool exchange(size_t count) {
    mailbox_->count = count;
    mailbox_->answered = 0;
    mailbox_->limit_ms = has_hung_ ? kLimitAfterHangMs : kFirstLimitMs;
    char token = 0;
    send(socket_, &token, 1, MSG_NOSIGNAL);
    // Children of other jobs may hold this child's end of the socket, so its death need not show there.
    constexpr int kSliceMs = 5;
    for (int waited = 0; waited < kWallLimitMs && !has_ended(); waited += kSliceMs) {
      pollfd watched{socket_, POLLIN, 0};
      if (poll(&watched, 1, kSliceMs) > 0) {
        return recv(socket_, &token, 1, 0) == 1;
      }
    }
    return false;
  }

  bool has_ended() const {
    siginfo_t info{};
    return waitid(P_PID, static_cast<id_t>(child_), &info, WEXITED | WNOHANG | WNOWAIT) != 0 ||
           info.si_pid != 0;
  }

  /// Returns its wait status.
  int end_child() {
    int status = 0;
    if (child_ != 0) {
      kill(child_, SIGKILL);
      while (waitpid(child_, &status, 0) < 0 && errno == EINTR) {
      }
      close(socket_);
    }
    child_ = 0;
    return status;
  }

  void describe_end(int status, Answer& answer) {
    if (WIFEXITED(status)) {
      answer.fail(Answer::kFault, fmt::format("it ends the process with status {}", WEXITSTATUS(status)));
    } else if (WTERMSIG(status) == SIGPROF || WTERMSIG(status) == SIGKILL) {
      answer.fail(Answer::kHang, "it does not return");
      has_hung_ = true;
    } else {
      answer.fail(Answer::kFault, fmt::format("it crashes with signal {} ({})", WTERMSIG(status),
                                              strsignal(WTERMSIG(status))));
    }
  }

  std::unique_ptr<ForeignUnwinder> inner_;
  Mailbox* mailbox_ = nullptr;
  const Module* module_ = nullptr;
  pid_t child_ = 0;
  int socket_ = -1;
  bool has_hung_ = false;
};

}  // namespace

std::unique_ptr<ForeignUnwinder> isolate(std::unique_ptr<ForeignUnwinder> inner) {
  return std::make_unique<IsolatedUnwinder>(std::move(inner));
}

}  // namespace unspool
