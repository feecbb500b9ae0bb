// Which objection an entry of a baseline stands for.
#include <unordered_map>

#include "decode/image/coff_object.h"
#include "emu/policy/baseline.h"
#include "emu/policy/fingerprint.h"

namespace unspool {

/// Pairs the entries with the objections of one module.
class Baseline::Matching {
 public:
  Matching(Baseline& baseline, const Docket& docket)
      : baseline_(baseline), docket_(docket), file_(docket.file) {
    for (const FunctionReport& function : docket.report.functions) {
      namesakes_[without_build_hash(function.name)].push_back(&function);
    }
    // What is waived in another way must not take the entry of what is not.
    for (const bool is_waived : {false, true}) {
      for (const Objection& objection : docket.objections) {
        if ((*objection.waiver != Waiver::kNone) == is_waived) {
          open_.push_back(&objection);
        }
      }
    }
  }

  /// The surest pairs are made first.
  void run() {
    std::erase_if(open_, [this](const Objection* one) { return match_by_fingerprint(*one, true); });
    std::erase_if(open_, [this](const Objection* one) { return match_by_fingerprint(*one, false); });
    std::erase_if(open_, [this](const Objection* one) { return match_edited(*one); });
  }

 private:
  const Sketch& sketch_of(const FunctionReport& function) {
    const auto known = sketches_.find(&function);
    return known != sketches_.end()
               ? known->second
               : sketches_.try_emplace(&function, docket_.module, function, baseline_.decoder_).first->second;
  }

  bool is_static(const FunctionReport& function) const {
    return std::ranges::any_of(
        std::ranges::equal_range(docket_.module.symbols, function.rva, {}, &Symbol::rva),
        [&](const Symbol& symbol) { return symbol.name == function.name && symbol.is_static; });
  }

  bool is_same_member(const Entry& entry) const { return entry.file.member() == file_.member(); }

  /// Files are moved and renamed, so an entry whose own file is not checked may be for this one. But many
  /// files have a static function of some common name.
  bool may_be_for_this_file(const Entry& entry, const FunctionReport& function) {
    if (!entry.sketch) {
      const bool is_own = entry.file.base() == file_.base() && is_same_member(entry);
      return is_own || !is_static(function) || !baseline_.files_.contains(entry.file.base());
    }
    if (!baseline_.ignores_paths_ && baseline_.is_checked(entry)) {
      return entry.file.path() == file_.path() && is_same_member(entry);
    }
    const bool has_same_name = entry.file.stem() == file_.stem();
    if (!entry.file.member().empty() && !file_.member().empty()) {
      return has_same_name || (!is_static(function) && looks_like_object(docket_.module.file));
    }
    if (baseline_.ignores_paths_ || !is_static(function) || entry.file.ends_as(file_)) {
      return true;
    }
    return has_same_name && (!looks_like_object(docket_.module.file) || sketch_of(function) == *entry.sketch);
  }

  /// Whether no other function of that name, or with none, is more like the one that the entry was made
  /// for. That one may have been mended, and this one broken.
  bool is_likeliest(const Entry& entry, const Objection& objection) {
    const std::vector<const FunctionReport*>& rivals =
        namesakes_[without_build_hash(objection.function->name)];
    const auto score_of = [&](const FunctionReport* function) {
      const bool has_rank = entry.rank - 1 < rivals.size() && rivals[entry.rank - 1] == function;
      return std::pair(sketch_of(*function).likeness(*entry.sketch), has_rank);
    };
    if (rivals.size() == 1) {
      return true;
    }
    const auto own = score_of(objection.function);
    return std::ranges::none_of(rivals, [&](const FunctionReport* rival) {
      return score_of(rival) > own && !matched_.contains({rival, objection.rule});
    });
  }

  bool is_available(size_t index, const Objection& objection) {
    return !taken_.contains(index) && may_be_for_this_file(baseline_.entries_[index], *objection.function);
  }

  void take(size_t index, const Objection& objection) {
    taken_.insert(index);
    matched_.emplace(objection.function, objection.rule);
    baseline_.entries_[index].is_used = true;
    *objection.waiver = *objection.waiver == Waiver::kNone ? Waiver::kBaseline : *objection.waiver;
  }

  /// `is_strict` asks for the same code too.
  bool match_by_fingerprint(const Objection& objection, bool is_strict) {
    const bool is_nameless = objection.function->name.empty();
    const auto [first, last] = baseline_.by_fingerprint_.equal_range(objection.fingerprint);
    for (auto candidate = first; candidate != last; ++candidate) {
      const Entry& entry = baseline_.entries_[candidate->second];
      if (!is_available(candidate->second, objection)) {
        continue;
      }
      const bool is_same_code = entry.sketch && *entry.sketch == sketch_of(*objection.function);
      bool fits = !is_strict;
      if (entry.sketch) {
        // An edit to a nameless function is for `match_edited` to judge.
        fits = is_nameless ? is_same_code : (is_same_code || !is_strict) && is_likeliest(entry, objection);
      }
      if (fits) {
        take(candidate->second, objection);
        return true;
      }
    }
    return false;
  }

  bool match_edited(const Objection& objection) {
    if (!objection.function->name.empty()) {
      return false;
    }
    const std::string kind = kind_of_message(objection.message);
    std::vector<std::pair<double, size_t>> candidates;
    const auto [first, last] = baseline_.nameless_by_rule_.equal_range(objection.rule);
    for (auto candidate = first; candidate != last; ++candidate) {
      const Entry& entry = baseline_.entries_[candidate->second];
      if (entry.kind == kind && is_available(candidate->second, objection) &&
          sketch_of(*objection.function).resembles(*entry.sketch)) {
        candidates.emplace_back(-sketch_of(*objection.function).likeness(*entry.sketch), candidate->second);
      }
    }
    // Each trial looks at every function of the module.
    constexpr size_t kMostTrials = 4;
    std::ranges::sort(candidates);
    for (const auto& [unlikeness, index] :
         std::span(candidates).first(std::min(candidates.size(), kMostTrials))) {
      if (is_likeliest(baseline_.entries_[index], objection)) {
        take(index, objection);
        return true;
      }
    }
    return false;
  }

  Baseline& baseline_;
  const Docket& docket_;
  FileName file_;
  std::vector<const Objection*> open_;
  /// The nameless are under the empty name.
  std::map<std::string_view, std::vector<const FunctionReport*>> namesakes_;
  std::unordered_map<const FunctionReport*, Sketch> sketches_;
  std::set<size_t> taken_;
  std::set<std::pair<const FunctionReport*, std::string_view>> matched_;
};

void Baseline::set_files(const std::vector<std::string>& paths) {
  for (const std::string& path : paths) {
    FileName file(path);
    files_.emplace(file.base(), file);
  }
}

bool Baseline::is_checked(const Entry& entry) const {
  const auto [first, last] = files_.equal_range(entry.file.base());
  return std::any_of(first, last, [&](const auto& file) { return file.second.path() == entry.file.path(); });
}

void Baseline::waive(const Docket& docket) {
  if (!entries_.empty() && !docket.objections.empty()) {
    decoder_.trim();
    Matching(*this, docket).run();
  }
}

}  // namespace unspool
