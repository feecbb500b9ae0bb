#include "fuzz/compilers/journal.h"

#include <fmt/format.h>

#include "emu/host/files.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

using CountsByName = std::map<std::string, uint64_t> Tally::*;

/// The words that stand for them in a line.
constexpr auto kNamedCounts = std::to_array<std::pair<std::string_view, CountsByName>>({
    {"bug", &Tally::bugs},
    {"failure", &Tally::failures},
    {"doubt", &Tally::doubts},
    {"not-run", &Tally::not_run},
});

}  // namespace

Tally& Tally::operator+=(const Tally& other) {
  objects += other.objects;
  functions += other.functions;
  inconclusive += other.inconclusive;
  instructions += other.instructions;
  runs += other.runs;
  executed += other.executed;
  for (const auto& [word, counts] : kNamedCounts) {
    for (const auto& [name, count] : other.*counts) {
      (this->*counts)[name] += count;
    }
  }
  return *this;
}

Result<Journal> Journal::open(const std::filesystem::path& path, const std::string& settings) {
  const std::string header = fmt::format("unspool-campaign 1 {}\n", settings);
  std::string text = header;
  if (std::error_code ignored; std::filesystem::exists(path, ignored)) {
    const Result<FileContents> file = read_file(path);
    if (!file) {
      return fail(fmt::format("{}: {}", path.string(), file.error().message));
    }
    text = as_text(file->bytes);
    text.erase(text.rfind('\n') + 1);
  }
  if (!text.starts_with(header)) {
    return fail(
        fmt::format("{} is of a campaign with another seed or other compilers, or other kinds of program: "
                    "use another folder",
                    path.string()));
  }
  Journal journal;
  journal.path_ = path;
  return journal.read(text.substr(header.size())).and_then([&] { return write_file(path, text); }).map([&] {
    return journal;
  });
}

/// Each line is the program's number, four counts, and then threes: a word, a name and a count; or "ran" and
/// two counts.
Result<void> Journal::read(std::string_view text) {
  WordReader reader(text);
  for (Result<std::vector<Word>> words = reader.next_line(); !words || !words->empty();
       words = reader.next_line()) {
    if (!words || words->size() < 5 || (words->size() - 5) % 3 != 0) {
      return fail(fmt::format("{} is damaged", path_.string()));
    }
    const auto number = [&](size_t index) { return parse_number((*words)[index].text).value_or(0); };
    Tally tally{number(1), number(2), number(3), number(4)};
    for (size_t index = 5; index < words->size(); index += 3) {
      for (const auto& [word, counts] : kNamedCounts) {
        if ((*words)[index].is(word)) {
          (tally.*counts)[(*words)[index + 1].text] = number(index + 2);
        }
      }
      if ((*words)[index].is("ran")) {
        tally.runs = number(index + 1);
        tally.executed = number(index + 2);
      }
    }
    if (done_.insert(number(0)).second) {
      total_ += tally;
    }
  }
  return {};
}

Result<void> Journal::add(uint64_t program, const Tally& tally) {
  std::string line = fmt::format("{} {} {} {} {}", program, tally.objects, tally.functions,
                                 tally.inconclusive, tally.instructions);
  line += tally.executed != 0 ? fmt::format(" ran {} {}", tally.runs, tally.executed) : "";
  for (const auto& [word, counts] : kNamedCounts) {
    for (const auto& [name, count] : tally.*counts) {
      line += fmt::format(" {} {} {}", word, to_word(name), count);
    }
  }
  std::FILE* file = std::fopen(path_.c_str(), "ae");
  const bool is_written = file != nullptr && std::fputs((line + '\n').c_str(), file) >= 0;
  if (file == nullptr || std::fclose(file) != 0 || !is_written) {
    return fail(
        fmt::format("{}: cannot be written: {}", path_.string(), std::generic_category().message(errno)));
  }
  done_.insert(program);
  total_ += tally;
  return {};
}

}  // namespace unspool
