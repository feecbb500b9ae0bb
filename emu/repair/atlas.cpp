#include "emu/repair/atlas.h"

#include "emu/host/parallel.h"

namespace unspool::repair {
namespace {

/// Whether its rows or records are so broken that it could not be run.
bool has_unusable_tables(const FunctionReport& function) {
  return std::ranges::any_of(function.findings, [](const Finding& finding) {
    return finding.rule == Rule::kEntryOutOfRange || finding.rule == Rule::kBadUnwindInfo ||
           finding.rule == Rule::kBadChain;
  });
}

std::optional<Module> without_unusable_rows(const Module& module, const ModuleReport& report) {
  if (std::ranges::none_of(report.functions, has_unusable_tables)) {
    return std::nullopt;
  }
  Module usable = module;
  usable.table.clear();
  for (size_t row = 0; row < module.table.size(); ++row) {
    if (std::ranges::none_of(lint_entry(module, row), &Lint::is_fatal)) {
      usable.table.push_back(module.table[row]);
    }
  }
  return usable;
}

}  // namespace

const FunctionReport* reported_function(const ModuleReport& report, Rva entry) {
  const auto found = std::ranges::lower_bound(report.functions, entry, {}, &FunctionReport::rva);
  return found != report.functions.end() && found->rva == entry ? &*found : nullptr;
}

Atlas::Atlas(Checker& checker, const Module& module, const ModuleReport& report, const CheckOptions& options,
             const FunctionIndex* index)
    : checker_(checker),
      report_(report),
      convention_(options.convention),
      most_jobs_(job_count(options.jobs)),
      usable_(without_unusable_rows(module, report)),
      index_(index != nullptr && !usable_ ? *index
                                          : own_index_.emplace(usable_ ? *usable_ : module, most_jobs_)) {
  std::ranges::transform(report.functions, std::back_inserter(entries_), &FunctionReport::rva);
  // A report on a few functions does not list the others.
  for (const Function& function :
       options.functions.empty() ? std::span<const Function>() : index_.named_entries()) {
    if (index_.owner(function.entry) == nullptr) {
      entries_.push_back(function.entry);
    }
  }
  sort_unique(entries_);
}

unsigned Atlas::jobs_for(size_t count) {
  // Starting a thread costs as much as surveying this many small functions.
  constexpr size_t kFunctionsPerJob = 4;
  const auto jobs = static_cast<unsigned>(std::min<size_t>(most_jobs_, 1 + (count / kFunctionsPerJob)));
  while (workers_.size() < jobs) {
    workers_.push_back(
        std::make_unique<Worker>(index_, checker_.workbench(static_cast<unsigned>(workers_.size()))));
  }
  return jobs;
}

/// A part that has lost its chain looks like a function too, but has no name and is not right as one.
bool Atlas::is_certain_entry(Rva rva) const {
  const FunctionReport* reported = reported_function(report_, rva);
  return index_.is_public(rva) || (reported != nullptr && reported->verdict == Verdict::kCorrect);
}

Survey Atlas::survey(Rva entry, Worker& worker) const {
  const Function* listed = listed_function(index_, entry);
  const FunctionReport* reported = reported_function(report_, entry);
  const Convention convention =
      reported != nullptr ? reported->convention : convention_.value_or(Convention::kWindows);
  try {
    Survey result = survey_function(
        index_, worker.bench, worker.callees, listed != nullptr ? *listed : Function{.entry = entry},
        convention, [this](Rva rva) { return index_.owner(rva) != nullptr && !is_certain_entry(rva); });
    // A call that ends a function returns to what is none of its own, and no table can help that.
    std::erase_if(result.stops, [&](const Stop& stop) {
      return !module().is_code(stop.rva) || (stop.is_return_address && is_certain_entry(stop.rva));
    });
    return result;
  } catch (const std::bad_alloc&) {
    throw;
  } catch (const std::exception&) {
    // Checking fails on it too, and says so. Without stops, it is left as it is.
    return {.entry = entry};
  }
}

/// The functions whose rows it runs through, and those that are entered inside these rows.
std::vector<Rva> Atlas::neighbours_of(const Survey& survey) const {
  std::vector<Rva> neighbours;
  // Checking is in doubt of a function that runs off its end, and this may be where it goes on.
  const Function* before = is_certain_entry(survey.entry) ? nullptr : index_.owner(survey.entry - 1);
  const FunctionReport* reported = before != nullptr ? reported_function(report_, before->entry) : nullptr;
  if (reported != nullptr && reported->verdict == Verdict::kInconclusive) {
    neighbours.push_back(before->entry);
  }
  Range piece;
  for (const Stop& stop : survey.stops) {
    if (piece.contains(stop.rva)) {
      continue;
    }
    piece = index_.piece_around(stop.rva);
    if (const Function* owner = index_.owner(stop.rva)) {
      if (std::ranges::binary_search(entries_, owner->entry) || owner->evidence == Function::kCertain) {
        neighbours.push_back(owner->entry);
      }
      std::copy(std::ranges::lower_bound(entries_, piece.begin),
                std::ranges::lower_bound(entries_, piece.end), std::back_inserter(neighbours));
    }
  }
  return neighbours;
}

void Atlas::add(std::span<const Rva> entries, bool surely_entered) {
  entries_.insert(entries_.end(), entries.begin(), entries.end());
  sort_unique(entries_);
  if (surely_entered) {
    surely_entered_.insert(entries.begin(), entries.end());
  }
  for (std::vector<Rva> pending(entries.begin(), entries.end()); !pending.empty();) {
    sort_unique(pending);
    std::erase_if(pending, [this](Rva entry) { return has(entry); });
    std::vector<Survey> surveys(pending.size());
    for_each_in_parallel(pending.size(), jobs_for(pending.size()), [&](size_t item, unsigned job) {
      surveys[item] = survey(pending[item], *workers_[job]);
    });
    pending.clear();
    for (Survey& one : surveys) {
      std::ranges::copy(neighbours_of(one), std::back_inserter(pending));
      surveys_.emplace(one.entry, std::move(one));
    }
  }
}

/// A part that has lost its chain looks like a function, and so does a block that only a jump leads to.
std::set<Rva> Atlas::mere_parts() const {
  std::set<Rva> parts;
  for (const auto& [entry, survey] : surveys_) {
    if (survey.stops.empty()) {
      continue;
    }
    const auto end = std::ranges::upper_bound(entries_, survey.stops.back().rva);
    for (auto other = std::ranges::lower_bound(entries_, survey.stops.front().rva); other != end; ++other) {
      const auto stop = std::ranges::lower_bound(survey.stops, *other, {}, &Stop::rva);
      if (stop->rva == *other && *other != entry && !stop->frame->is_empty() && !index_.is_public(*other) &&
          !surely_entered_.contains(*other)) {
        parts.insert(*other);
      }
    }
  }
  return parts;
}

std::vector<Territory> Atlas::territories() {
  const std::set<Rva> parts = mere_parts();
  std::vector<Rva> entries;
  std::ranges::set_difference(entries_, parts, std::back_inserter(entries));
  std::vector<const Survey*> surveys;
  for (const auto& [entry, survey] : surveys_) {
    if (!parts.contains(entry)) {
      surveys.push_back(&survey);
    }
  }
  jobs_for(1);
  return find_territories(index_, decoder(0), surveys, entries, frames_);
}

}  // namespace unspool::repair
