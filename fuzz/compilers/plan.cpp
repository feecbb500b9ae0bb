#include "fuzz/compilers/plan.h"

#include <fmt/format.h>

#include "emu/host/text.h"

namespace unspool {
namespace {

/// Bytes for each compiler's flags. Each use has its own stream, so that a seed gives what it always gave.
class FlagChoices {
 public:
  FlagChoices(uint64_t stream, uint64_t number, size_t count) : bytes_(seeded_bytes(stream, number, count)) {}
  Choices& get() { return choices_; }

 private:
  std::vector<uint8_t> bytes_;
  Choices choices_{bytes_};
};

Result<SourceProgram> first_program(const Plan& plan, uint64_t number) {
  // Five, so that each of two or four shards gets some.
  if (plan.uses_csmith && number % 5 == 4) {
    return csmith_program(plan.seed, number, TemporaryFolder().path());
  }
  return frame_program(plan.seed, number);
}

}  // namespace

Result<std::vector<Build>> Plan::builds_of(uint64_t number) const {
  std::vector<Build> builds;
  if (has_frames) {
    const Result<SourceProgram> program = first_program(*this, number);
    if (!program) {
      return fail(program.error());
    }
    FlagChoices flags(~seed, number, 16 * compilers.size());
    FlagChoices extensions(scramble(seed), number, 16 * compilers.size());
    for (const Compiler& compiler : compilers) {
      builds.push_back(
          {&compiler,
           with_random_extensions(with_random_flags(compiler, flags.get()), compiler, extensions.get()),
           *program});
    }
  }
  FlagChoices flags(scramble(seed + 1), number, 64 * compilers.size());
  for (const Compiler& compiler : has_exotic ? std::span(compilers) : std::span<const Compiler>()) {
    Command command = with_random_extensions(with_random_flags(compiler, flags.get()), compiler, flags.get());
    builds.push_back({&compiler, with_exotic_flags(std::move(command), compiler, flags.get()),
                      exotic_program(seed, number)});
  }
  FlagChoices run_flags(scramble(seed + 3), number, 16 * compilers.size());
  for (const Compiler& compiler : has_traced ? std::span(compilers) : std::span<const Compiler>()) {
    traced::Program tree = traced::generate(seed, number, {compiler.is_clang, compiler.has_async_exceptions});
    builds.push_back({&compiler, with_flags_to_run(compiler, tree, run_flags.get())});
    builds.back().set_tree(std::move(tree));
  }
  return builds;
}

std::string Plan::settings() const {
  std::string text = fmt::format("seed {}{}", seed, uses_csmith ? " csmith" : "");
  text += fmt::format("{}{}{}", has_frames ? "" : " no-frames", has_exotic ? "" : " no-exotic",
                      has_traced ? "" : " no-traced");
  for (const Compiler& compiler : compilers) {
    text += " " + to_word(join_command(compiler.command));
  }
  return text;
}

}  // namespace unspool
