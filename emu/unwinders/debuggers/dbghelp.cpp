// A dbghelp.dll runs under Wine, in the program that windows/walker.c is the source of.
#include <fmt/format.h>

#include "decode/image/binary.h"
#include "emu/host/files.h"
#include "emu/host/wine.h"
#include "emu/machine/records.h"
#include "emu/unwinders/debuggers/debuggers.h"
#include "emu/unwinders/image.h"

namespace unspool {
namespace {

constexpr std::string_view kWalkerSource =
#include "walker.inc"
    ;

/// As in walker.c.
struct WalkerRequest {
  uint32_t image_size = 0;
  Rva table_rva = 0;
  uint32_t row_count = 0;
  uint32_t slot_count = 0;
  uint64_t image_base = 0;
};

/// The walker, and the Wine that runs it.
class WineHome {
 public:
  WineHome(std::string wine, std::string dll) : wine_(std::move(wine)), dll_(std::move(dll)) {}

  Result<void> compile(const std::string& compiler) const {
    return write_file(prefix_.folder() / "walker.c", kWalkerSource)
        .and_then([&] {
          return run_program({compiler, "-O1", "walker.c", "-o", "walker.exe"},
                             {.directory = prefix_.folder()});
        })
        .map([](const std::string& /*output*/) {})
        .map_error([&](const Error& error) { return Error{fmt::format("{} {}", compiler, error.message)}; });
  }

  Result<std::unique_ptr<RunningProgram>> start() const {
    return RunningProgram::start({wine_, "./walker.exe", dll_}, prefix_.options({}));
  }

 private:
  std::string wine_;
  std::string dll_;
  WinePrefix prefix_{"dbghelp"};
};

class DbghelpUnwinder final : public ForeignUnwinder, public UnwinderSource {
 public:
  explicit DbghelpUnwinder(std::shared_ptr<const WineHome> home) : home_(std::move(home)) {}

  std::unique_ptr<ForeignUnwinder> create() const override {
    return std::make_unique<DbghelpUnwinder>(home_);
  }

  Abilities abilities() const override { return {.batch_size = 128}; }

  void set_module(const Module* module) override {
    module_ = module;
    is_loaded_ = false;
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    Deadline deadline = patience_.to_answer();
    if (!is_loaded_) {
      const Result<Module> image = as_image(*module_);
      if (!image) {
        std::ranges::fill(answers, Answer{Answer::kDeclined});
        return;
      }
      if (const Result<void> loaded = load(*image); !loaded) {
        return answers.front().fail(Answer::kFault, loaded.error().message);
      }
      deadline = patience_.to_load(size_of_image(*image));
    }
    std::ranges::for_each(questions, [this](const Question& question) { send(question); });
    for (Answer& answer : answers) {
      answer = receive(deadline);
      if (answer.is_breakdown()) {
        walker_.reset();
        is_loaded_ = false;
        return;
      }
      deadline = patience_.to_answer();
    }
  }

 private:
  Result<void> load(const Module& image) {
    if (walker_ == nullptr) {
      Result<std::unique_ptr<RunningProgram>> started = home_->start();
      if (!started) {
        return fail(started.error());
      }
      walker_ = std::move(*started);
    }
    std::vector<uint8_t> bytes;
    append(bytes, WalkerRequest{size_of_image(image), image.table_rva,
                                static_cast<uint32_t>(image.table.size()), 0, image.image_base});
    bytes.resize(sizeof(WalkerRequest) + size_of_image(image));
    std::ranges::copy(headers_of(image), bytes.begin() + sizeof(WalkerRequest));
    for (const Section& section : image.sections) {
      std::ranges::copy(section.data, bytes.begin() + sizeof(WalkerRequest) + section.range.begin);
    }
    walker_->send(as_text(bytes));
    is_loaded_ = true;
    return {};
  }

  void send(const Question& question) {
    std::vector<uint8_t> bytes;
    append(bytes, WalkerRequest{.slot_count = question.slot_count});
    append(bytes, ContextRecord::from(question.context));
    for (const Question::Slot& slot : question.used_slots()) {
      append(bytes, slot);
    }
    walker_->send(as_text(bytes));
  }

  Answer receive(Deadline deadline) {
    std::string& output = walker_->output();
    while (output.size() < sizeof(ContextRecord)) {
      if (const RunningProgram::Event event = walker_->wait(deadline);
          event != RunningProgram::Event::kOutput) {
        return patience_.breakdown(event, *walker_);
      }
    }
    const Context caller = field<ContextRecord>(as_bytes(output), 0).to_context();
    output.erase(0, sizeof(ContextRecord));
    return {caller.rip != 0 ? Answer::kUnwound : Answer::kGaveUp, {caller}};
  }

  std::shared_ptr<const WineHome> home_;
  Patience patience_;
  std::unique_ptr<RunningProgram> walker_;
  const Module* module_ = nullptr;
  bool is_loaded_ = false;
};

Result<void> require_stack_walk(const std::string& path) {
  return read_file(path).and_then([](const FileContents& file) {
    return read_module(file.bytes).and_then([](const Module& dll) {
      return std::ranges::count(dll.symbols, "StackWalk64", &Symbol::name) != 0
                 ? Result<void>()
                 : fail("not a dbghelp.dll: it does not export StackWalk64");
    });
  });
}

}  // namespace

OpenedUnwinder open_dbghelp(const std::string& path) {
  const Result<std::string> wine =
      require_stack_walk(path).and_then([] { return find_debugger({"wine", "wine64"}, "wine"); });
  const Result<std::string> compiler = wine.and_then([](const std::string& /*wine*/) {
    return find_debugger({"x86_64-w64-mingw32-gcc"}, "gcc-mingw-w64-x86-64-win32");
  });
  if (!compiler) {
    return fail(compiler.error());
  }
  const auto home = std::make_shared<WineHome>(*wine, std::filesystem::absolute(path).string());
  return home->compile(*compiler).and_then(
      [&] { return try_out(std::make_shared<DbghelpUnwinder>(home), "under Wine, it"); });
}

}  // namespace unspool
