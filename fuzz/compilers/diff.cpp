#include "fuzz/compilers/diff.h"

#include <fmt/format.h>

#include "emu/host/parallel.h"

namespace unspool {

Result<void> build_matrix(const std::vector<std::string>& sources, const std::vector<std::string>& commands,
                          const CheckOptions& options, std::chrono::seconds time_limit,
                          const std::function<void(std::span<DiffBuild>)>& consume) {
  std::vector<Command> split;
  for (const std::string& command : commands) {
    Result<Command> words = split_command(command);
    if (!words) {
      return fail(words.error());
    }
    split.push_back(std::move(*words));
  }
  const unsigned jobs = job_count(options.jobs);
  std::vector<Checker> checkers(jobs);
  CheckOptions alone = options;
  alone.jobs = 1;
  const TemporaryFolder scratch;
  // A few sources at a time keep the jobs busy, and bound the objects that are held in memory.
  const size_t step = 1 + (size_t{8} * jobs / commands.size());
  for (size_t first = 0; first < sources.size(); first += step) {
    std::vector<DiffBuild> builds(std::min(step, sources.size() - first) * commands.size());
    for_each_in_parallel(builds.size(), jobs, [&](size_t item, unsigned job) {
      DiffBuild& build = builds[item];
      build.source = sources[first + (item / commands.size())];
      build.cc = commands[item % commands.size()];
      // A compiler would take a leading dash for an option.
      const std::string source = build.source.starts_with('-') ? "./" + build.source : build.source;
      build.object = compile(split[item % commands.size()], source,
                             scratch.path() / fmt::format("{}.obj", job), time_limit);
      if (build.object) {
        build.report = checkers[job].check(build.object->module, alone);
      }
    });
    for (size_t start = 0; start < builds.size(); start += commands.size()) {
      consume(std::span(builds).subspan(start, commands.size()));
    }
  }
  return {};
}

}  // namespace unspool
