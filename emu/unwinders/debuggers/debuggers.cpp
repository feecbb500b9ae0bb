#include "emu/unwinders/debuggers/debuggers.h"

#include <fmt/format.h>

#include "emu/host/text.h"

namespace unspool {

Deadline Patience::to_load(uint64_t bytes) const {
  return std::chrono::steady_clock::now() + std::chrono::seconds((has_hung_ ? 4 : 15) + (bytes >> 20U));
}

Deadline Patience::to_answer() const {
  return std::chrono::steady_clock::now() + std::chrono::seconds(has_hung_ ? 2 : 10);
}

Answer Patience::breakdown(RunningProgram::Event event, const RunningProgram& program) {
  Answer answer;
  if (event == RunningProgram::Event::kTimedOut) {
    answer.fail(Answer::kHang, "it does not answer");
    has_hung_ = true;
  } else {
    answer.fail(Answer::kFault, "it " + program.describe_end());
  }
  return answer;
}

Result<std::string> find_debugger(std::initializer_list<std::string_view> stems, std::string_view package) {
  if (std::string found = newest_program(stems); !found.empty()) {
    return found;
  }
  return fail(fmt::format("{} is not on PATH: install it (Debian's package is {})", *stems.begin(), package));
}

std::string independent_of_folder(const std::string& program) {
  return program.find('/') == std::string::npos ? program : std::filesystem::absolute(program).string();
}

OpenedUnwinder try_out(std::shared_ptr<const UnwinderSource> source, std::string_view name) {
  // sub rsp, 0x28; nop; nop; add rsp, 0x28; ret
  constexpr auto kCode =
      std::to_array<uint8_t>({0x48, 0x83, 0xec, 0x28, 0x90, 0x90, 0x48, 0x83, 0xc4, 0x28, 0xc3});
  const std::vector<uint8_t> record = encode({{.prolog_size = 4}, {allocate_operation(4, 0x28)}});
  const Module module{.image_base = 0x180000000,
                      .sections = {{"", {0x1000, 0x100b}, kCode, true}, {"", {0x2000, 0x2008}, record}},
                      .table = {{0x1000, 0x100b, 0x2000}}};
  const Context truth = callers_context();
  Question question{};
  question.context = {truth};
  question.context.rip = module.image_base + 0x1005;
  question.context.gpr[kRsp] -= 0x30;
  question.slots[question.slot_count++] = {truth.gpr[kRsp] - 8, truth.rip};

  Answer answer;
  const std::unique_ptr<ForeignUnwinder> unwinder = source->create();
  unwinder->set_module(&module);
  unwinder->answer({&question, 1}, {&answer, 1});
  unwinder->set_module(nullptr);
  if (answer.is_breakdown()) {
    return fail(fmt::format("{} cannot be used: {}", name, answer.detail.data()));
  }
  if (answer.status != Answer::kUnwound || answer.caller.rip != truth.rip) {
    return fail(
        fmt::format("{} cannot be used: it does not unwind even the simplest Windows x64 frame", name));
  }
  return source;
}

std::vector<uint64_t> hexadecimal_words(std::string_view line) {
  std::vector<uint64_t> numbers;
  for (size_t begin = 0; (begin = line.find_first_not_of(' ')) != std::string_view::npos;) {
    const std::string_view word = line.substr(begin, line.find(' ', begin) - begin);
    numbers.push_back(word.starts_with("0x") ? parse_number(word).value_or(0) : 0);
    line.remove_prefix(begin + word.size());
  }
  return numbers;
}

bool take_line(std::string& text, std::string& line) {
  const size_t end = text.find('\n');
  if (end == std::string::npos) {
    return false;
  }
  line.assign(text, 0, end);
  text.erase(0, end + 1);
  return true;
}

}  // namespace unspool
