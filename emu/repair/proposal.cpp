#include "emu/repair/proposal.h"

#include <numeric>

#include "emu/host/parallel.h"
#include "emu/repair/encoding.h"
#include "emu/repair/obstacles.h"
#include "emu/repair/planner.h"

namespace unspool::repair {
namespace {

class Proposer {
 public:
  Proposer(const Module& module, Atlas& atlas, Rva origin, std::map<Rva, std::string> refusals)
      : module_(module),
        atlas_(atlas),
        origin_(origin),
        territories_(atlas.territories()),
        rows_(territories_.size()),
        leaders_(territories_.size()),
        plans_(territories_.size()),
        obstacles_(territories_.size()),
        proposal_{.refusals = std::move(refusals)} {}

  Proposal run() && {
    share_out_rows();
    std::vector<size_t> all(territories_.size());
    std::iota(all.begin(), all.end(), 0);
    make_plans(all, false);
    std::map<size_t, std::vector<size_t>> families;
    for (const size_t index : all) {
      families[leader_of(index)].push_back(index);
      if (!obstacles_[index].empty()) {
        proposal_.obstacles[territories_[index].entry] = obstacles_[index];
      }
    }
    std::erase_if(families, [this](const auto& family) {
      return std::ranges::none_of(family.second, [this](size_t index) { return plans_[index].has_value(); });
    });
    for (const auto& [leader, family] : families) {
      make_plans(family, true);
      adopt(family);
    }
    sort_unique(proposal_.edit.removed);
    return std::move(proposal_);
  }

 private:
  size_t leader_of(size_t index) {
    while (leaders_[index] != index) {
      index = leaders_[index] = leaders_[leaders_[index]];
    }
    return index;
  }

  /// Gives each old row to the territory in which it begins, and joins those that have rows of one function.
  /// A row that begins in no code describes nothing, and goes.
  void share_out_rows() {
    std::iota(leaders_.begin(), leaders_.end(), 0);
    std::map<Rva, size_t> by_begin;
    std::map<Rva, size_t> by_function;
    const auto join = [&](Rva function, size_t index) {
      leaders_[leader_of(index)] = leader_of(by_function.try_emplace(function, index).first->second);
    };
    for (size_t index = 0; index < territories_.size(); ++index) {
      for (const Range range : territories_[index].ranges) {
        by_begin[range.begin] = index;
        if (const Function* owner = atlas_.index().owner(range.begin)) {
          join(owner->entry, index);
        }
      }
    }
    for (const RuntimeFunction& row : module_.table) {
      const auto after = by_begin.upper_bound(row.begin);
      const size_t index = after != by_begin.begin() ? std::prev(after)->second : SIZE_MAX;
      if (index != SIZE_MAX && territories_[index].contains(row.begin) && !row.is_padding()) {
        rows_[index].push_back(row);
        join(function_of(module_, row), index);
      } else if (!module_.is_code(row.begin) && row.end != row.begin &&
                 atlas_.has(function_of(module_, row))) {
        proposal_.edit.removed.push_back(row.begin);
      } else if (const UnwindResult<Link> primary = primary_link(module_, row);
                 primary && primary->info.has_handler()) {
        kept_records_.insert(primary->info.rva);
      }
    }
    for (const Territory& territory : territories_) {
      if (territory.old_primary && !first_users_.insert(territory.old_primary->info.rva).second) {
        kept_records_.insert(territory.old_primary->info.rva);
      }
    }
  }

  bool has_unusable_row(size_t index) const {
    return std::ranges::any_of(rows_[index], [this](const RuntimeFunction& row) {
      return !primary_link(module_, row) || row.end < row.begin ||
             module_.bytes_at(row.begin).size() < row.range().size();
    });
  }

  void make_plans(const std::vector<size_t>& indexes, bool even_if_described) {
    for_each_in_parallel(indexes.size(), atlas_.jobs_for(indexes.size()), [&](size_t item, unsigned job) {
      const size_t index = indexes[item];
      if (plans_[index]) {
        return;
      }
      Planner planner(atlas_.module(), atlas_.decoder(job), territories_[index], origin_);
      obstacles_[index] = find_obstacles(atlas_.index(), territories_[index], planner.probes());
      if (even_if_described || has_unusable_row(index) || !planner.is_described()) {
        plans_[index] = planner.plan();
      }
    });
  }

  Result<NewTables> tables_for(size_t index) const {
    const Result<Plan>& plan = *plans_[index];
    if (const auto refusal = proposal_.refusals.find(territories_[index].entry);
        refusal != proposal_.refusals.end()) {
      return fail(refusal->second);
    }
    if (!plan) {
      return fail(plan.error());
    }
    NewTables tables = encode_plan(*plan, origin_);
    if (tables.patch && kept_records_.contains(plan->handler->rva)) {
      return fail(
          "its record has to change, and other code shares it and its handler's data: give it one of its "
          "own");
    }
    return tables;
  }

  void adopt(const std::vector<size_t>& family) {
    std::vector<NewTables> all_tables;
    for (const size_t index : family) {
      Result<NewTables> tables = tables_for(index);
      if (!tables) {
        for (const size_t member : family) {
          proposal_.refusals.try_emplace(territories_[member].entry, tables.error().message);
        }
        return;
      }
      all_tables.push_back(std::move(*tables));
    }
    std::ranges::move(all_tables, std::back_inserter(proposal_.edit.added));
    for (const size_t index : family) {
      std::ranges::transform(rows_[index], std::back_inserter(proposal_.edit.removed),
                             &RuntimeFunction::begin);
      proposal_.changes.push_back(
          {territories_[index].entry, territories_[index].ranges, (*plans_[index])->form()});
    }
  }

  const Module& module_;
  Atlas& atlas_;
  Rva origin_;
  std::vector<Territory> territories_;
  // For each territory.
  std::vector<std::vector<RuntimeFunction>> rows_;
  /// Another of its family, on the way to the one that stands for all.
  std::vector<size_t> leaders_;
  std::vector<std::optional<Result<Plan>>> plans_;
  std::vector<std::vector<std::string>> obstacles_;

  /// The primary records that some territory has, and those that something else depends on too.
  std::set<Rva> first_users_;
  std::set<Rva> kept_records_;
  Proposal proposal_;
};

}  // namespace

Proposal propose(const Module& module, Atlas& atlas, Rva origin, std::map<Rva, std::string> refusals) {
  return Proposer(module, atlas, origin, std::move(refusals)).run();
}

}  // namespace unspool::repair
