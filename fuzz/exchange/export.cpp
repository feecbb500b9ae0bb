#include "fuzz/exchange/export.h"

#include <fmt/format.h>

#include <unordered_set>

#include "emu/check/comparison.h"
#include "emu/unwinders/image.h"
#include "fuzz/conformance/causes.h"
#include "fuzz/exchange/answer_text.h"

namespace unspool {
namespace {

/// Hands on each question, and answers none.
class Recorder final : public UnwinderSource, public ForeignUnwinder {
 public:
  explicit Recorder(std::function<void(const Question&)> record) : record_(std::move(record)) {}

  std::unique_ptr<ForeignUnwinder> create() const override { return std::make_unique<Recorder>(record_); }
  void set_module(const Module* /*module*/) override {}

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    std::ranges::for_each(questions, record_);
    std::ranges::fill(answers, Answer{Answer::kDeclined});
  }

 private:
  std::function<void(const Question&)> record_;
};

struct ExportedPlace {
  Region region;
  /// A crash counts even where the tables are wrong.
  bool is_breakdown;
};

std::map<Rva, ExportedPlace> places_to_export(const ModuleReport& report, bool only_misses) {
  std::map<Rva, ExportedPlace> places;
  for (const FunctionReport& function : report.functions) {
    const Transcript transcript = whole_transcript(function);
    for (const Miss& miss : transcript.misses) {
      places.emplace(miss.rva, ExportedPlace{miss.region, miss.aspect == Aspect::kSurvival});
    }
    for (const Reply& reply : only_misses ? std::span<const Reply>() : transcript.others) {
      places.emplace(reply.rva, ExportedPlace{reply.region, false});
    }
  }
  return places;
}

bool has_version_3(const Module& module, Rva rva) {
  const RuntimeFunction* row = module.find_entry(rva);
  return row != nullptr && first_link(module, *row).value_or(Link()).info.version == 3;
}

/// Trials of one function differ in the values that do not matter.
uint64_t frame_hash(const Question& state) {
  uint64_t hash = scramble(scramble(state.context.rip) ^ state.context.gpr[kRsp]);
  for (const Question::Slot& slot : state.used_slots()) {
    hash += is_stack_address(slot.bits) ? 0 : scramble(scramble(slot.address) ^ slot.bits);
  }
  return hash;
}

WrittenAnswer displaced_answer(const Module& module, const Question& state,
                               const Displacement& displacement) {
  constexpr RegisterSet kVolatiles = 0x0f07;
  // A dump has no pass of exception dispatch, so any handler is wanted.
  Question question = state;
  question.handler_type = kFlagAnyHandler;
  WrittenAnswer written{right_answer(module, question, callers_context(state.callers_rsp != kStackTop)),
                        state.recoverable & ~kVolatiles};
  Answer& answer = written.answer;
  answer.caller = {displacement.moved(answer.caller)};
  answer.handler += answer.handler != 0 ? displacement.image : 0;
  answer.handler_data += displacement.image;
  answer.establisher_frame = displacement.moved(answer.establisher_frame);
  if (written.other_establisher_frame) {
    written.other_establisher_frame = displacement.moved(*written.other_establisher_frame);
  }
  for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
    answer.found_at.gpr[reg] = displacement.moved(answer.found_at.gpr[reg]);
    answer.found_at.xmm[reg] = displacement.moved(answer.found_at.xmm[reg]);
  }
  return written;
}

void put_line(const OutputFile& file, const std::string& line) {
  std::fputs(line.c_str(), file.stream());
  std::fputc('\n', file.stream());
}

}  // namespace

Result<Exporter> Exporter::create(const std::filesystem::path& folder) {
  Result<OutputFile> states =
      make_directories(folder).and_then([&] { return OutputFile::create(folder / kStatesFile); });
  Result<OutputFile> answers = states ? OutputFile::create(folder / kAnswersFile) : fail(states.error());
  if (!answers) {
    return fail(answers.error());
  }
  put_line(*states, fmt::format("{} 1\n; thread, dump, image, RVA, region, and the thread's registers",
                                kStatesHeader));
  put_line(*answers, fmt::format("{} 1\n; thread, and what unwinding one frame must give", kAnswersHeader));
  return Exporter(folder, std::move(*states), std::move(*answers));
}

std::string Exporter::name_for(std::string_view input) {
  // The name of a member follows that of its library, in brackets.
  std::string stem = std::filesystem::path(input).stem().string().substr(0, 100);
  std::ranges::replace_if(
      stem,
      [](char letter) { return std::isalnum(static_cast<unsigned char>(letter)) == 0 && letter != '-'; },
      '_');
  const std::string_view extension = to_lower(input).ends_with(".exe") ? "exe" : "dll";
  std::string name = fmt::format("{}.{}", stem, extension);
  for (unsigned number = 2; !names_.insert(to_lower(name)).second; ++number) {
    name = fmt::format("{}-{}.{}", stem, number, extension);
  }
  return name;
}

Result<void> Exporter::add(std::string_view input, const Case& subject, const CheckOptions& options,
                           Checker& checker) {
  const Module& module = subject.module;
  const Result<Module> image = as_image(module);
  if (!image) {
    return fail(image.error());
  }
  CheckOptions checking = subject.with_convention(options);
  if (options.unwinder == nullptr) {
    checking.unwinder = std::make_shared<Recorder>([](const Question& /*state*/) {});
  }
  const ModuleReport report = checker.check(module, checking);
  has_skipped_version_3_ |= std::ranges::any_of(report.functions, [&](const FunctionReport& function) {
    return std::ranges::any_of(function.parts, [&](Range part) { return has_version_3(module, part.begin); });
  });
  const std::map<Rva, ExportedPlace> places = places_to_export(report, options.unwinder != nullptr);
  if (places.empty()) {
    return {};
  }
  const Source source{name_for(input), module, *image};
  Result<void> result = write_file(folder_ / source.name, as_text(image->file));
  ++totals_.images;
  std::unordered_set<uint64_t> seen;
  // With one job, the threads have the same numbers each time.
  checking.jobs = 1;
  checking.unwinder = std::make_shared<Recorder>([&](const Question& state) {
    const auto place = places.find(static_cast<Rva>(state.context.rip - module.image_base));
    if (result && place != places.end() && (state.recoverable != 0 || place->second.is_breakdown) &&
        seen.insert(frame_hash(state)).second) {
      result = add_state(source, state, place->second.region);
    }
  });
  checker.check(module, checking);
  return result;
}

Result<void> Exporter::add_state(const Source& source, const Question& state, Region region) {
  constexpr uint64_t kLargestStack = 0x10000;
  constexpr size_t kThreadsInDump = 5000;
  if (!dump_) {
    dump_.emplace(kLargestStack);
    ++totals_.dumps;
  }
  const uint32_t thread = ++totals_.states;
  const Displacement displacement = dump_->add_thread(thread, source.name, source.image, state);
  Context context = displacement.moved(state.context);
  context.rip += displacement.image;
  put_line(states_, fmt::format("{} {} {} {:#x} {}{}", thread, dump_name(), source.name,
                                state.context.rip - source.image.image_base, region_name(region),
                                write_registers(context, UINT16_MAX)));
  put_line(answers_, fmt::format("{}{}", thread,
                                 state.recoverable != 0
                                     ? write_answer(displaced_answer(source.module, state, displacement))
                                     : " unsupported"));
  return dump_->is_full() || dump_->thread_count() == kThreadsInDump ? write_dump() : Result<void>();
}

std::string Exporter::dump_name() const {
  return fmt::format("states-{}.dmp", totals_.dumps);
}

Result<void> Exporter::write_dump() {
  const std::vector<uint8_t> bytes = std::move(*dump_).finish();
  dump_.reset();
  return write_file(folder_ / dump_name(), as_text(bytes));
}

Result<Exporter::Totals> Exporter::finish() {
  if (totals_.states == 0) {
    return totals_;
  }
  return (dump_ ? write_dump() : Result<void>())
      .and_then([this] { return write_file(folder_ / kCallerName, as_text(caller_image().file)); })
      .and_then([this] { return states_.commit(); })
      .and_then([this] { return answers_.commit(); })
      .map([this] {
        // Those of an earlier export would pass for a part of this one.
        std::error_code ignored;
        for (size_t stale = totals_.dumps + 1;
             std::filesystem::remove(folder_ / fmt::format("states-{}.dmp", stale), ignored); ++stale) {
        }
        return totals_;
      });
}

}  // namespace unspool
