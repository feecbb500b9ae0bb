// Usage: unspool_make_seeds OUT FILE|DIR...
// Writes OUT/TARGET/ for each target, from a fixed seed and from the given cases and binaries.
#include <fmt/format.h>

#include <set>

#include "decode/image/binary.h"
#include "decode/tables/lint.h"
#include "emu/host/files.h"
#include "emu/inputs/inputs.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"
#include "fuzz/targets/targets.h"

namespace {

using namespace unspool;

class SeedWriter {
 public:
  explicit SeedWriter(std::filesystem::path out) : out_(std::move(out)) {}

  void add(const FuzzTarget& target, const std::string& name, Bytes bytes) {
    status_ = status_.and_then([&] { return make_directories(out_ / target.name); }).and_then([&] {
      return write_file(out_ / target.name / name, as_text(head(bytes, target.largest_input)));
    });
  }

  const Result<void>& status() const { return status_; }

 private:
  std::filesystem::path out_;
  Result<void> status_;
};

size_t keep_bytes(uint8_t* /*data*/, size_t size, size_t /*capacity*/) {
  return size;
}

std::vector<uint8_t> after_zeros(size_t count, std::vector<uint8_t> bytes) {
  bytes.insert(bytes.begin(), count, 0);
  return bytes;
}

void add_recipe(SeedWriter& writer, const std::string& name, const std::vector<uint8_t>& recipe,
                uint64_t seed) {
  writer.add(kGeneratedTarget, name, recipe);
  writer.add(kDispatchTarget, name, after_zeros(2, recipe));
  writer.add(kPathsTarget, name, recipe);
  if (const Result<Generated> generated = generate(recipe)) {
    writer.add(kRawTarget, name, raw_input_for(generated->module));
  }
  writer.add(kMutatedTarget, name, mutate_blob_input(after_zeros(3, recipe), seed, keep_bytes));
}

void add_generated(SeedWriter& writer) {
  constexpr uint64_t kCount = 200;
  for (uint64_t index = 0; index < kCount; ++index) {
    // Short recipes give small functions, which run faster.
    const std::vector<uint8_t> recipe = seeded_bytes(0, index, 16 + (index / 2));
    add_recipe(writer, fmt::format("seed-{}", index), recipe, index);
    if (index % 2 == 0) {
      add_recipe(writer, fmt::format("version-3-{}", index), marked_for_version_3(recipe), index);
    }
  }
}

std::vector<std::string> complaints_of_readers(Bytes file) {
  std::vector<std::string> complaints;
  for (const Input& input : read_inputs("seed", file)) {
    if (!input.content) {
      complaints.push_back(input.content.error().message);
    }
  }
  return complaints;
}

std::vector<std::string> complaints_of_lint(Bytes raw_input) {
  const Result<Case> subject = kRawTarget.to_case(raw_input);
  std::vector<std::string> complaints;
  for (size_t row = 0; subject && row < subject->module.table.size(); ++row) {
    for (Lint& lint : lint_entry(subject->module, row)) {
      complaints.push_back(std::move(lint.message));
    }
  }
  return complaints;
}

/// Adds a seed for each different complaint that cutting an input short or changing one byte brings.
class DamagedSeeds {
 public:
  using Complaints = std::vector<std::string> (*)(Bytes);

  DamagedSeeds(SeedWriter& writer, const FuzzTarget& target, Complaints complaints)
      : writer_(writer), target_(target), complaints_(complaints) {}

  void add(Bytes original) {
    std::vector<uint8_t> copy(original.begin(), original.end());
    for (size_t at = 0; at < copy.size(); ++at) {
      offer(original.first(at));
      for (const uint8_t value : std::array<uint8_t, 6>{0, 1, 3, 0x29, 0x7f, 0xff}) {
        copy[at] = value;
        offer(copy);
      }
      copy[at] = original[at];
    }
  }

 private:
  void offer(Bytes bytes) {
    constexpr size_t kTellingLength = 40;
    for (std::string& complaint : complaints_(bytes)) {
      std::erase_if(complaint, [](char letter) { return std::isxdigit(static_cast<uint8_t>(letter)) != 0; });
      if (seen_.insert(complaint.substr(0, kTellingLength)).second) {
        writer_.add(target_, fmt::format("damaged-{}", seen_.size()), bytes);
      }
    }
  }

  SeedWriter& writer_;
  const FuzzTarget& target_;
  Complaints complaints_;
  std::set<std::string> seen_;
};

}  // namespace

int main(int argc, char** argv) {
  if (argc < 2) {
    std::fputs("usage: unspool_make_seeds OUT FILE|DIR...\n", stderr);
    return 2;
  }
  SeedWriter writer(argv[1]);
  add_generated(writer);
  DamagedSeeds files(writer, kFilesTarget, complaints_of_readers);
  DamagedSeeds records(writer, kRawTarget, complaints_of_lint);
  for (const InputFile& file : list_files({argv + 2, argv + argc})) {
    const std::string name = file.path.filename().string();
    const Result<FileContents> contents = read_file(file.path);
    writer.add(kFilesTarget, name, contents ? contents->bytes : Bytes{});
    files.add(contents && looks_like_binary(contents->bytes) ? contents->bytes : Bytes{});
    if (const Input input = read_inputs(file).front(); input.content) {
      const std::vector<uint8_t> raw = raw_input_for(input.content->module);
      writer.add(kRawTarget, name, raw);
      // The header, and all the code and records of most cases.
      records.add(head(raw, 64));
    }
  }
  if (!writer.status()) {
    std::fprintf(stderr, "%s\n", writer.status().error().message.c_str());
  }
  return writer.status() ? 0 : 1;
}
