// LLDB reads minidumps. Starting it costs as much as a thousand states, so questions wait for each other.
#include <fmt/format.h>

#include <mutex>
#include <unordered_map>

#include "emu/host/files.h"
#include "emu/unwinders/debuggers/debuggers.h"
#include "emu/unwinders/image.h"
#include "emu/unwinders/minidump.h"

namespace unspool {
namespace {

/// LLDB slows down with more threads than this.
constexpr size_t kMostThreads = 3000;

/// An image, with a name that stands for its contents.
struct NamedImage {
  Module module;
  uint64_t hash = 0;

  std::string name() const { return fmt::format("{:016x}.dll", hash); }
  bool has_debug_information() const {
    return std::ranges::count(module.sections, ".debug_info", &Section::name) != 0;
  }
};

struct WaitingState {
  std::shared_ptr<const NamedImage> image;
  Question question;
  uint64_t key = 0;

  bool is_in_entry_of(const WaitingState& other) const {
    const auto entry_of = [this](const Question& state) {
      return image->module.find_entry(static_cast<Rva>(state.context.rip - image->module.image_base));
    };
    return image == other.image && entry_of(question) == entry_of(other.question);
  }
};

/// RIP, RSP and the nonvolatile general registers, which is all that LLDB has for a caller.
using PrintedFrame = std::array<uint64_t, 2 + kNonvolatileGprs.size()>;

/// One process, on one dump.
class LldbRun {
 public:
  /// It takes as many of the states as a dump can hold.
  explicit LldbRun(std::span<const WaitingState> states) : states_(states) {}

  /// Gives the first few answers, at least one. Only the last can be a breakdown.
  std::vector<Answer> run(const std::string& program, Patience& patience) && {
    // Symbol servers are not to be asked, and the report of a crash need not be pretty.
    const ProgramOptions options{.directory = folder_.path(),
                                 .environment = {"DEBUGINFOD_URLS=", "LLVM_DISABLE_SYMBOLIZATION=1"}};
    const Result<std::unique_ptr<RunningProgram>> lldb = write_files().and_then([&] {
      // With plain `-s`, the first error would end the run.
      return RunningProgram::start(
          {program, "-x", "-b", "--no-use-colors", "-o", "command source -e false -s false commands"},
          options);
    });
    if (!lldb) {
      answers_.emplace_back().fail(Answer::kFault, lldb.error().message);
      return std::move(answers_);
    }
    Deadline deadline = patience.to_load(loaded_bytes_);
    for (std::string line; answers_.size() < displacements_.size();) {
      if (take_line((*lldb)->output(), line)) {
        read_line(line);
        // It reads an image's symbols when it first meets it.
        if (line.starts_with("(lldb) thread backtrace")) {
          deadline = patience.to_answer() +
                     std::chrono::seconds(states_[answers_.size()].image->module.file.size() >> 20U);
        }
      } else if (const auto event = (*lldb)->wait(deadline); event != RunningProgram::Event::kOutput) {
        answers_.push_back(patience.breakdown(event, **lldb));
        break;
      }
    }
    return std::move(answers_);
  }

 private:
  Result<void> write_files() {
    std::string commands =
        "settings set thread-format \"\"\nsettings set frame-format \"@frame ${frame.pc} ${frame.sp}";
    for (const Gpr reg : kNonvolatileGprs) {
      commands += fmt::format(" ={{ ${{frame.reg.{}}}}}", gpr_name(reg));
    }
    commands += "\\n\"\nsettings set target.exec-search-paths .\ntarget create --core states.dmp\n";
    constexpr uint64_t kLargestStack = 0x400;
    Minidump dump(kLargestStack);
    std::map<std::string, Bytes> files = {{std::string(kCallerName), caller_image().file}};
    for (size_t index = 0; index < states_.size() && !dump.is_full(); ++index) {
      const NamedImage& image = *states_[index].image;
      const auto id = static_cast<uint32_t>(index + 1);
      files.emplace(image.name(), image.module.file);
      displacements_.push_back(dump.add_thread(id, image.name(), image.module, states_[index].question));
      // Inlined functions have frames too. The echo of the second command marks the end of the first.
      commands += fmt::format("thread backtrace -c {} {}\nsettings show prompt\n",
                              image.has_debug_information() ? 64 : 2, id);
    }
    const std::vector<uint8_t> dump_file = std::move(dump).finish();
    files.emplace("states.dmp", dump_file);
    files.emplace("commands", as_bytes(commands));
    for (const auto& [name, bytes] : files) {
      loaded_bytes_ += bytes.size();
      if (Result<void> written = write_file(folder_.path() / name, as_text(bytes)); !written) {
        return written;
      }
    }
    return {};
  }

  void read_line(std::string_view line) {
    constexpr std::string_view kMark = "@frame ";
    if (line.ends_with(") settings show prompt")) {
      answers_.push_back(first_caller());
      frames_.clear();
    } else if (const size_t mark = line.find(kMark);
               mark != std::string_view::npos && !line.starts_with("(")) {
      frames_.push_back(parse_frame(line.substr(mark + kMark.size())));
    }
  }

  /// Each register follows a sign, so that one which LLDB does not have leaves a gap.
  static PrintedFrame parse_frame(std::string_view text) {
    PrintedFrame frame{};
    std::vector<uint64_t> numbers = hexadecimal_words(text.substr(0, text.find('=')));
    std::copy_n(numbers.begin(), std::min<size_t>(numbers.size(), 2), frame.begin());
    for (size_t index = 2; index < frame.size() && text.find('=') != std::string_view::npos; ++index) {
      text.remove_prefix(text.find('=') + 1);
      numbers = hexadecimal_words(text.substr(0, text.find('=')));
      frame[index] = numbers.empty() ? 0 : numbers.front();
    }
    return frame;
  }

  Answer first_caller() const {
    const auto caller = std::ranges::find_if(
        frames_, [this](const PrintedFrame& frame) { return frame[1] != frames_[0][1]; });
    if (caller == frames_.end()) {
      return {Answer::kGaveUp};
    }
    Context context{.rip = (*caller)[0]};
    context.gpr[kRsp] = (*caller)[1];
    for (size_t index = 0; index < kNonvolatileGprs.size(); ++index) {
      context.gpr[kNonvolatileGprs[index]] = (*caller)[2 + index];
    }
    return {Answer::kUnwound, {displacements_[answers_.size()].inverse().moved(context)}};
  }

  std::span<const WaitingState> states_;
  TemporaryFolder folder_;
  uint64_t loaded_bytes_ = 0;
  std::vector<Displacement> displacements_;
  std::vector<PrintedFrame> frames_;
  std::vector<Answer> answers_;
};

/// The questions that wait and the answers that are in, for all jobs.
class LldbQueue {
 public:
  explicit LldbQueue(std::string program) : program_(std::move(program)) {}

  void add(const std::shared_ptr<const NamedImage>& image, const Question& question) {
    const std::lock_guard lock(mutex_);
    const uint64_t key = key_of(*image, question);
    if (known_.try_emplace(key).second) {
      waiting_.push_back({image, question, key});
    }
    if (waiting_.size() == kMostThreads) {
      ask_all();
    }
  }

  /// The question has been added.
  Answer answer(const NamedImage& image, const Question& question) {
    const std::lock_guard lock(mutex_);
    const uint64_t key = key_of(image, question);
    if (!known_.at(key).status) {
      ask_all();
    }
    if (const auto breakdown = breakdowns_.find(key); breakdown != breakdowns_.end()) {
      return breakdown->second;
    }
    const Kept& kept = known_.at(key);
    return {*kept.status, {{kept.rip, kept.gpr}}};
  }

 private:
  /// A sixth of an Answer, since there may be millions.
  struct Kept {
    std::optional<Answer::Status> status;
    uint64_t rip = 0;
    decltype(Context::gpr) gpr{};
  };

  static uint64_t key_of(const NamedImage& image, const Question& question) {
    return scramble(image.hash) ^ question.hash();
  }

  void ask_all() {
    std::span<const WaitingState> rest = waiting_;
    while (!rest.empty()) {
      std::vector<Answer> answers = LldbRun(rest).run(program_, patience_);
      // Only a state that fails by itself is to blame. After that one, so would the rest of its entry be.
      if (answers.back().is_breakdown() && rest.size() > 1) {
        answers.back() = LldbRun(rest.subspan(answers.size() - 1, 1)).run(program_, patience_).front();
      }
      if (answers.back().is_breakdown()) {
        const WaitingState& culprit = rest[answers.size() - 1];
        breakdowns_.emplace(culprit.key, answers.back());
        while (answers.size() < rest.size() && rest[answers.size()].is_in_entry_of(culprit)) {
          answers.emplace_back();
        }
      }
      for (size_t index = 0; index < answers.size(); ++index) {
        known_[rest[index].key] = {answers[index].status, answers[index].caller.rip,
                                   answers[index].caller.gpr};
      }
      rest = rest.subspan(answers.size());
    }
    waiting_.clear();
  }

  std::string program_;
  std::mutex mutex_;
  Patience patience_;
  std::vector<WaitingState> waiting_;
  std::unordered_map<uint64_t, Kept> known_;
  std::unordered_map<uint64_t, Answer> breakdowns_;
};

class LldbUnwinder final : public ForeignUnwinder, public UnwinderSource {
 public:
  LldbUnwinder(std::shared_ptr<LldbQueue> queue, bool only_listens)
      : queue_(std::move(queue)), only_listens_(only_listens) {}

  std::unique_ptr<ForeignUnwinder> create() const override {
    return std::make_unique<LldbUnwinder>(queue_, only_listens_);
  }

  std::shared_ptr<const UnwinderSource> listener() const override {
    return only_listens_ ? nullptr : std::make_shared<LldbUnwinder>(queue_, true);
  }

  Abilities abilities() const override { return {.registers = kRipBit | UINT16_MAX, .batch_size = 128}; }

  void set_module(const Module* module) override {
    Result<Module> image = module != nullptr ? as_image(*module) : fail("");
    const uint64_t hash = image ? hash_bytes(image->file) : 0;
    image_ = image ? std::make_shared<NamedImage>(NamedImage{std::move(*image), hash}) : nullptr;
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    std::ranges::fill(answers, Answer{Answer::kDeclined});
    if (image_ == nullptr) {
      return;
    }
    for (const Question& question : questions) {
      queue_->add(image_, question);
    }
    for (size_t index = 0; index < questions.size() && !only_listens_; ++index) {
      answers[index] = queue_->answer(*image_, questions[index]);
    }
  }

 private:
  std::shared_ptr<LldbQueue> queue_;
  bool only_listens_;
  std::shared_ptr<const NamedImage> image_;
};

}  // namespace

OpenedUnwinder open_lldb(const std::string& program) {
  return (program.empty() ? find_debugger({"lldb"}, "lldb-19") : program)
      .and_then([](const std::string& found) {
        const auto queue = std::make_shared<LldbQueue>(independent_of_folder(found));
        return try_out(std::make_shared<LldbUnwinder>(queue, false), found);
      });
}

}  // namespace unspool
