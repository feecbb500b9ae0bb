// GDB takes commands on its stdin, and reads each state from a stub, as from a remote machine.
#include <fmt/format.h>
#include <fmt/ranges.h>

#include "emu/host/files.h"
#include "emu/unwinders/debuggers/debuggers.h"
#include "emu/unwinders/debuggers/gdb_stub.h"
#include "emu/unwinders/image.h"

namespace unspool {
namespace {

constexpr std::string_view kGdbSettings = R"(set confirm off
set height 0
set width 0
set prompt
set trust-readonly-sections on
set backtrace past-main on
set backtrace past-entry on
)";

/// Prints the caller's registers. One that cannot be read ends a line, so each kind has its own.
std::string define_ask_command() {
  const auto print = [](std::string_view mark, const std::vector<std::string>& values) {
    std::string format;
    for (size_t count = 0; count < values.size(); ++count) {
      format += " 0x%llx";
    }
    return fmt::format("frame apply level 1 -s -q printf \"\\n@{}{}\\n\", {}\n", mark, format,
                       fmt::join(values, ", "));
  };
  std::vector<std::string> gprs;
  gprs.reserve(kNonvolatileGprs.size());
  for (const Gpr reg : kNonvolatileGprs) {
    gprs.push_back(fmt::format("${}", gpr_name(reg)));
  }
  std::vector<std::string> xmms;
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    xmms.push_back(fmt::format("$xmm{}.v2_int64[0]", reg));
    xmms.push_back(fmt::format("$xmm{}.v2_int64[1]", reg));
  }
  return "define ask\nmaintenance flush register-cache\nmaintenance flush dcache\n" +
         print("f", {"$rip", "$rsp"}) + print("g", gprs) + print("x", xmms) + "end\n";
}

void read_printed_registers(std::string_view line, Answer& answer) {
  const std::vector<uint64_t> numbers = hexadecimal_words(line.substr(std::min<size_t>(line.size(), 2)));
  if (line.starts_with("@f") && numbers.size() == 2) {
    answer.status = Answer::kUnwound;
    answer.caller.rip = numbers[0];
    answer.caller.gpr[kRsp] = numbers[1];
  }
  for (size_t index = 0; line.starts_with("@g") && index < std::min(numbers.size(), kNonvolatileGprs.size());
       ++index) {
    answer.caller.gpr[kNonvolatileGprs[index]] = numbers[index];
  }
  for (size_t reg = kFirstNonvolatileXmm, at = 0;
       line.starts_with("@x") && reg < kRegisterCount && at + 1 < numbers.size(); ++reg, at += 2) {
    answer.caller.xmm[reg] = {numbers[at], numbers[at + 1]};
  }
}

class GdbUnwinder final : public ForeignUnwinder {
 public:
  explicit GdbUnwinder(std::string program) : program_(std::move(program)) {}

  void set_module(const Module* module) override {
    module_ = module;
    image_.reset();
    is_loaded_ = false;
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    if (!image_) {
      image_ = as_image(*module_);
    }
    for (size_t index = 0; index < questions.size(); ++index) {
      answers[index] = *image_ ? ask(questions[index]) : Answer{Answer::kDeclined};
      if (answers[index].is_breakdown()) {
        gdb_.reset();
        is_loaded_ = false;
      }
    }
  }

 private:
  Result<void> start() {
    // Without debug information there are no frames for inlined functions.
    const Command command = {program_, "-nx", "-q", "--readnever"};
    return GdbStub::listen()
        .and_then([&](std::unique_ptr<GdbStub> stub) {
          stub_ = std::move(stub);
          return RunningProgram::start(command,
                                       {.directory = folder_.path(), .environment = {"DEBUGINFOD_URLS="}});
        })
        .map([this](std::unique_ptr<RunningProgram> gdb) {
          gdb_ = std::move(gdb);
          gdb_->send(kGdbSettings);
          gdb_->send(define_ask_command());
        });
  }

  Result<void> load() {
    // GDB remembers a file by its name and its time in seconds.
    std::error_code ignored;
    std::filesystem::remove(folder_.path() / fmt::format("{}.dll", images_), ignored);
    const std::string name = fmt::format("{}.dll", ++images_);
    const bool is_new = gdb_ == nullptr;
    return write_file(folder_.path() / name, as_text((*image_)->file))
        .and_then([&] { return is_new ? start() : Result<void>(); })
        .map([&] {
          gdb_->send(fmt::format("file {}\n", name));
          gdb_->send(is_new ? fmt::format("target remote 127.0.0.1:{}\n", stub_->port()) : "");
          is_loaded_ = true;
        });
  }

  Answer ask(const Question& question) {
    Answer answer{Answer::kGaveUp};
    const Deadline deadline = is_loaded_ ? patience_.to_answer() : patience_.to_load((*image_)->file.size());
    if (const Result<void> loaded = is_loaded_ ? Result<void>() : load(); !loaded) {
      answer.fail(Answer::kFault, loaded.error().message);
      return answer;
    }
    gdb_->send("ask\necho \\n@end\\n\n");
    for (std::string line; line != "@end";) {
      if (take_line(gdb_->output(), line)) {
        read_printed_registers(line, answer);
        continue;
      }
      const RunningProgram::Event event = gdb_->wait(deadline, stub_->descriptor());
      if (event == RunningProgram::Event::kOtherIsReady) {
        stub_->serve(**image_, question);
      } else if (event != RunningProgram::Event::kOutput) {
        return patience_.breakdown(event, *gdb_);
      }
    }
    return answer;
  }

  std::string program_;
  TemporaryFolder folder_;
  Patience patience_;
  std::unique_ptr<GdbStub> stub_;
  std::unique_ptr<RunningProgram> gdb_;
  const Module* module_ = nullptr;
  /// Made at the first question.
  std::optional<Result<Module>> image_;
  bool is_loaded_ = false;
  unsigned images_ = 0;
};

class GdbSource final : public UnwinderSource {
 public:
  explicit GdbSource(std::string program) : program_(std::move(program)) {}
  std::unique_ptr<ForeignUnwinder> create() const override { return std::make_unique<GdbUnwinder>(program_); }

 private:
  std::string program_;
};

}  // namespace

OpenedUnwinder open_gdb(const std::string& program) {
  return (program.empty() ? find_debugger({"x86_64-w64-mingw32-gdb", "gdb-multiarch"}, "gdb-mingw-w64")
                          : program)
      .and_then([](const std::string& found) {
        return try_out(std::make_shared<GdbSource>(independent_of_folder(found)), found);
      });
}

}  // namespace unspool
