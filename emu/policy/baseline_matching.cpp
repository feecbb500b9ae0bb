// Which objection an entry of a baseline stands for.
#include <unordered_map>

#include "decode/image/coff_object.h"
#include "emu/policy/baseline.h"
#include "emu/policy/fingerprint.h"

namespace unspool {
namespace {

/// Also without the number of a clone, such as the 1 of "f.part.1".
std::string_view plain_name(std::string_view name) {
  name = without_build_hash(name);
  const size_t last = name.find_last_not_of("0123456789");
  return last != std::string_view::npos && name[last] == '.' ? name.substr(0, last) : name;
}

}  // namespace

/// Pairs the entries with the objections of one module.
class Baseline::Matching {
 public:
  Matching(Baseline& baseline, const Docket& docket)
      : baseline_(baseline), docket_(docket), file_(docket.file) {
    for (const FunctionReport& function : docket.report.functions) {
      namesakes_[without_build_hash(function.name)].push_back(&function);
      all_.push_back(&function);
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

  /// Files are moved and renamed, so an entry whose own file is not checked may be for this one, if the code
  /// is alike. But many objects have a static function of some common name.
  bool may_be_for_this_file(const Entry& entry, const FunctionReport& function) {
    if (!entry.sketch) {
      const bool is_own = entry.file.base() == file_.base() && entry.file.member() == file_.member();
      return is_own || !is_static(function) || !baseline_.files_.contains(entry.file.base());
    }
    if (entry.file == file_) {
      return true;
    }
    const bool is_named_by_object = looks_like_object(docket_.module.file) && is_static(function);

    return (entry.file.path() == file_.path() || !baseline_.is_checked(entry)) &&
           (!is_named_by_object || entry.file.stem() == file_.stem()) &&
           sketch_of(function).resembles(*entry.sketch);
  }

  /// Whether no other function of that name, or with none, is more like the one that the entry was made
  /// for. That one may have been mended, and this one broken.
  bool is_likeliest(const Entry& entry, const Objection& objection) {
    const bool has_gained_name = entry.function.empty() && !objection.function->name.empty();
    const std::vector<const FunctionReport*>& rivals =
        has_gained_name ? all_ : namesakes_[without_build_hash(objection.function->name)];
    const auto score_of = [&](const FunctionReport* function) {
      const bool has_rank = !objection.function->name.empty() && entry.rank - 1 < rivals.size() &&
                            rivals[entry.rank - 1] == function;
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
    const Entry& entry = baseline_.entries_[index];
    const bool is_taken = entry.sketch ? entry.is_used : taken_.contains(index);
    return !is_taken && objection.impact <= entry.impact && may_be_for_this_file(entry, *objection.function);
  }

  /// The file's own entries come first, and then those whose code is most alike.
  void sort_by_closeness(std::vector<size_t>& indexes, const FunctionReport& function) {
    std::ranges::stable_sort(indexes, std::greater(), [&](size_t index) {
      const Entry& entry = baseline_.entries_[index];
      return std::tuple(entry.file == file_, entry.file.stem() == file_.stem(),
                        entry.sketch ? sketch_of(function).likeness(*entry.sketch) : 0);
    });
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
    std::vector<size_t> candidates;
    for (auto candidate = first; candidate != last; ++candidate) {
      if (is_available(candidate->second, objection)) {
        candidates.push_back(candidate->second);
      }
    }
    sort_by_closeness(candidates, *objection.function);
    for (const size_t index : candidates) {
      const Entry& entry = baseline_.entries_[index];
      const bool is_same_code = entry.sketch && *entry.sketch == sketch_of(*objection.function);
      bool fits = !is_strict;
      if (entry.sketch) {
        // An edit to a nameless function is for `match_edited` to judge.
        fits = is_nameless ? is_same_code : (is_same_code || !is_strict) && is_likeliest(entry, objection);
      }
      if (fits) {
        take(index, objection);
        return true;
      }
    }
    return false;
  }

  /// Stripping takes names away, and compilers number their clones anew.
  bool may_have_changed_name(const Entry& entry, const FunctionReport& function) const {
    if (entry.function.empty()) {
      return true;
    }
    const auto namesakes = namesakes_.find(without_build_hash(entry.function));
    const auto has_entry = [&](const FunctionReport* one) { return matched_.contains({one, entry.rule}); };
    return (namesakes == namesakes_.end() || std::ranges::all_of(namesakes->second, has_entry)) &&
           (function.name.empty() || plain_name(function.name) == plain_name(entry.function));
  }

  /// Goes by the code, where the name does not tell.
  bool match_edited(const Objection& objection) {
    const FunctionReport& function = *objection.function;
    std::vector<size_t> candidates;
    const auto [first, last] =
        baseline_.by_kind_.equal_range({std::string(objection.rule), kind_of_message(objection.message)});
    for (auto candidate = first; candidate != last; ++candidate) {
      const Entry& entry = baseline_.entries_[candidate->second];
      if (!entry.is_used && sketch_of(function).resembles(*entry.sketch) &&
          may_have_changed_name(entry, function) && is_available(candidate->second, objection)) {
        candidates.push_back(candidate->second);
      }
    }
    // Each trial looks at every function of the module.
    constexpr size_t kMostTrials = 4;
    sort_by_closeness(candidates, function);
    for (const size_t index : std::span(candidates).first(std::min(candidates.size(), kMostTrials))) {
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
  std::vector<const FunctionReport*> all_;
  std::unordered_map<const FunctionReport*, Sketch> sketches_;
  /// An entry without a sketch serves once in each module.
  std::set<size_t> taken_;
  std::set<std::pair<const FunctionReport*, std::string_view>> matched_;
};

void Baseline::set_files(const std::vector<std::string>& paths) {
  for (const std::string& path : paths) {
    FileName file(path);
    files_.emplace(file.base(), file);
  }
}

void Baseline::move_files(std::string_view from, std::string_view to) {
  for (Entry& entry : entries_) {
    entry.file = entry.file.moved(FileName(from), FileName(to));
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
