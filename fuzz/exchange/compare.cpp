#include "fuzz/exchange/compare.h"

#include <fmt/format.h>

#include "emu/check/comparison.h"
#include "emu/check/listing.h"
#include "emu/host/files.h"
#include "emu/inputs/inputs.h"
#include "fuzz/exchange/answer_text.h"

namespace unspool {
namespace {

Result<void> read_exchange_file(const std::filesystem::path& path, std::string_view header,
                                const ThreadLineReader& read_line) {
  return read_file(path)
      .and_then([&](const FileContents& file) { return read_thread_lines(file.bytes, header, read_line); })
      .map_error([&](const Error& error) { return Error{describe_error(path.string(), error)}; });
}

/// Whether a second value is wrong. The first ones are judged like any other.
bool hedges(const WrittenAnswer& given, const WrittenAnswer& right) {
  const std::optional<uint64_t>& frame = given.other_establisher_frame;
  return (given.may_omit_handler && !right.may_omit_handler) ||
         (given.may_omit_pointers & ~right.may_omit_pointers) != 0 ||
         (frame && frame != right.other_establisher_frame && frame != right.answer.establisher_frame);
}

/// The number that is wrong, as the tool has written it, for where the words only give a place on the stack.
std::string wrong_number(const Judgement& judgement, const Answer& given) {
  const RegisterSet one = judgement.registers != 0 ? leading_register(judgement.registers) : 0;
  uint64_t number = given.establisher_frame;
  if (one != 0) {
    number =
        judgement.wrong == Aspect::kPointers ? location_of(one, given.found_at) : value_of(one, given.caller);
  } else if (judgement.wrong != Aspect::kEstablisherFrame) {
    return "";
  }
  const bool is_vector =
      one >= xmm_bit(kFirstNonvolatileXmm) && one < kRipBit && judgement.wrong != Aspect::kPointers;
  const std::string text = fmt::format("{:#x}", number);
  return is_vector || judgement.difference.ends_with(" " + text) ? "" : fmt::format(" ({})", text);
}

class Comparer {
 public:
  explicit Comparer(std::filesystem::path folder) : folder_(std::move(folder)) {}

  Result<Scorecard> run(const std::filesystem::path& answers) && {
    return read_exchange_file(folder_ / kStatesFile, kStatesHeader,
                              std::bind_front(&Comparer::read_state, this))
        .and_then([this] {
          return read_exchange_file(folder_ / kAnswersFile, kAnswersHeader,
                                    std::bind_front(&Comparer::read_right, this));
        })
        .and_then([&] {
          return read_exchange_file(answers, kAnswersHeader, std::bind_front(&Comparer::read_given, this));
        })
        .map([this] { return conclude(); });
  }

 private:
  struct ExportedState {
    Scorecard::Example place;
    const Module* image = nullptr;
    Region region = Region::kBody;
    Context context;
    WrittenAnswer right;
    bool is_answered = false;
  };

  Result<const Module*> image_named(const Word& name) {
    if (!images_.contains(name.text)) {
      Input input = std::move(read_inputs({folder_ / std::filesystem::path(name.text).filename()}).front());
      if (!input.content) {
        return name.error(describe_error(input.name, input.content.error()));
      }
      images_.emplace(name.text, std::move(input.content->module));
    }
    return &images_.at(name.text);
  }

  Result<void> read_state(const Word& first, uint32_t thread, std::span<const Word> words) {
    constexpr size_t kFixedWords = 4;
    constexpr std::array kRegions = {Region::kLeaf, Region::kProlog, Region::kBody, Region::kEpilog};
    const bool is_whole = words.size() > kFixedWords;
    const std::optional<uint64_t> rva = is_whole ? parse_number(words[2].text) : std::nullopt;
    const auto* region = rva ? std::ranges::find(kRegions, words[3].text, region_name) : kRegions.end();
    if (region == kRegions.end()) {
      return first.error("expected a thread, a dump, an image, an RVA, a region and registers");
    }
    return image_named(words[1]).and_then([&](const Module* image) {
      return read_answer(words.subspan(kFixedWords)).map([&](const WrittenAnswer& registers) {
        states_[thread] = {{thread, words[0].text, words[1].text, static_cast<Rva>(*rva)},
                           image,
                           *region,
                           registers.answer.caller};
      });
    });
  }

  Result<ExportedState*> state_of(const Word& first, uint32_t thread) {
    const auto found = states_.find(thread);
    if (found == states_.end()) {
      return first.error(fmt::format("the export has no thread {}", thread));
    }
    return &found->second;
  }

  Result<void> read_right(const Word& first, uint32_t thread, std::span<const Word> words) {
    return state_of(first, thread).and_then([&](ExportedState* state) {
      return read_answer(words).map([&](const WrittenAnswer& right) {
        state->right = right;
        // A pointer or handler data that is left out is none.
        state->right.answer.outputs = kAllOutputs;
      });
    });
  }

  Result<void> read_given(const Word& first, uint32_t thread, std::span<const Word> words) {
    return state_of(first, thread).and_then([&](ExportedState* state) -> Result<void> {
      if (std::exchange(state->is_answered, true)) {
        return first.error(fmt::format("thread {} has an answer already", thread));
      }
      return read_answer(words).and_then([&](const WrittenAnswer& given) -> Result<void> {
        if (hedges(given, state->right)) {
          return first.error("expected one value for each field: `A|B` is only for two that are both right");
        }
        judge(*state, given);
        return {};
      });
    });
  }

  /// It only serves to say where a value has come from.
  static Question question_for(const ExportedState& state) {
    const Answer& right = state.right.answer;
    Question question{};
    question.context = {state.context};
    question.slots[question.slot_count++] = {right.caller.gpr[kRsp] - 8, right.caller.rip};
    for_each_bit(state.right.registers & (kRipBit - 1), [&](unsigned bit) {
      if (const uint64_t pointer = location_of(1U << bit, right.found_at); pointer != 0) {
        question.slots[question.slot_count++] = {pointer, value_of(1U << bit, right.caller)};
      }
    });
    return question;
  }

  void judge(const ExportedState& state, const WrittenAnswer& given) {
    const Module& image = *state.image;
    const Rva rva = state.place.rva;
    if (given.answer.status == Answer::kDeclined || state.right.answer.status != Answer::kUnwound ||
        (given.answer.status == Answer::kGaveUp && is_malformed_at(image, rva))) {
      ++card_.unsupported;
      return;
    }
    const Judgement judgement =
        judge_answer(question_for(state), state.right, given.answer, given.registers & state.right.registers);
    const Reply reply{rva, state.region, judgement.right};
    if (!judgement.wrong || (judgement.wrong > Aspect::kRegisters && is_malformed_at(image, rva))) {
      finder_.add(image, {.others = {reply}});
      ++card_.right;
      return;
    }
    const Miss miss{reply, Rule::kUnwinderMismatch, *judgement.wrong, judgement.registers};
    finder_.add(image, {.misses = {miss}});
    Scorecard::Example& example = failures_.emplace_back(failing_of(image, miss), state.place).second;
    example.instruction = listed_text(image.bytes_at(rva), rva);
    example.difference = judgement.difference + wrong_number(judgement, given.answer);
    ++card_.wrong;
  }

  Scorecard conclude() {
    const std::vector<UnwinderCause> causes = finder_.find();
    for (const UnwinderCause& cause : causes) {
      card_.bugs.push_back({cause});
    }
    for (auto& [failing, example] : failures_) {
      card_.bugs[cause_of(causes, failing)].states.push_back(std::move(example));
    }
    for (const auto& [thread, state] : states_) {
      if (!state.is_answered) {
        card_.missing.push_back(thread);
      }
    }
    return std::move(card_);
  }

  std::filesystem::path folder_;
  std::map<std::string, Module> images_;
  std::map<uint32_t, ExportedState> states_;
  CauseFinder finder_;
  std::vector<std::pair<Failing, Scorecard::Example>> failures_;
  Scorecard card_;
};

}  // namespace

Result<Scorecard> compare_answers(const std::filesystem::path& folder, const std::filesystem::path& answers) {
  return Comparer(folder).run(answers);
}

}  // namespace unspool
