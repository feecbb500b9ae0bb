// Usage: unspool_make_seeds OUT FILE|DIR...
// Writes OUT/TARGET/ for each target, from a fixed seed and from the given cases and binaries.
#include <fmt/format.h>

#include <set>

#include "decode/image/binary.h"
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

void add_generated(SeedWriter& writer) {
  constexpr uint64_t kCount = 200;
  for (uint64_t index = 0; index < kCount; ++index) {
    const std::string name = fmt::format("seed-{}", index);
    // Short recipes give small functions, which run faster.
    std::vector<uint8_t> recipe = seeded_bytes(0, index, 16 + (index / 2));
    writer.add(kGeneratedTarget, name, recipe);
    writer.add(kDispatchTarget, name, recipe);
    if (const Result<Generated> generated = generate(recipe)) {
      writer.add(kRawTarget, name, raw_input_for(generated->module));
    }
    recipe.insert(recipe.begin(), 3, 0);
    writer.add(kMutatedTarget, name, mutate_blob_input(recipe, index, keep_bytes));
  }
}

/// One copy of a binary for each different complaint that cutting it short or changing one byte brings.
void add_damaged(SeedWriter& writer, const std::string& name, Bytes original) {
  std::set<std::string> complaints;
  const auto offer = [&](Bytes bytes) {
    for (const Input& input : read_inputs(name, bytes)) {
      std::string complaint = input.content ? "" : input.content.error().message;
      std::erase_if(complaint, [](char letter) { return letter >= '0' && letter <= '9'; });
      if (!complaint.empty() && complaints.insert(complaint.substr(0, 30)).second) {
        writer.add(kFilesTarget, fmt::format("{}-damaged-{}", name, complaints.size()), bytes);
      }
    }
  };
  std::vector<uint8_t> copy(original.begin(), original.end());
  for (size_t at = 0; at < copy.size(); ++at) {
    offer(original.first(at));
    for (const uint8_t value : std::array<uint8_t, 4>{0, 1, 0x7f, 0xff}) {
      copy[at] = value;
      offer(copy);
    }
    copy[at] = original[at];
  }
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 2) {
    std::fputs("usage: unspool_make_seeds OUT FILE|DIR...\n", stderr);
    return 2;
  }
  SeedWriter writer(argv[1]);
  add_generated(writer);
  for (const InputFile& file : list_files({argv + 2, argv + argc})) {
    const std::string name = file.path.filename().string();
    const Result<FileContents> contents = read_file(file.path);
    writer.add(kFilesTarget, name, contents ? contents->bytes : Bytes{});
    add_damaged(writer, name, contents && looks_like_binary(contents->bytes) ? contents->bytes : Bytes{});
    if (const Input input = read_inputs(file).front(); input.content) {
      writer.add(kRawTarget, name, raw_input_for(input.content->module));
    }
  }
  if (!writer.status()) {
    std::fprintf(stderr, "%s\n", writer.status().error().message.c_str());
  }
  return writer.status() ? 0 : 1;
}
