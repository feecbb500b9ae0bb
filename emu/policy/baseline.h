// The findings that have been accepted, and how each is known again in a later build.
#pragma once

#include <map>
#include <set>

#include "emu/policy/file_name.h"
#include "emu/policy/sketch.h"
#include "emu/policy/waiver_lines.h"

namespace unspool {

/// A finding, or the doubts about a function.
struct Objection {
  const FunctionReport* function = nullptr;
  std::string_view rule;
  std::string_view message;
  std::string fingerprint;
  Waiver* waiver = nullptr;
  Impact impact = Impact::kNothingSeen;
};

/// One module, with all that there is against it.
struct Docket {
  std::string_view file;
  const Module& module;
  const ModuleReport& report;
  std::vector<Objection> objections;
};

class Baseline {
 public:
  struct Entry {
    /// For one that is recorded and not read: the input, the function's RVA and its demangled name.
    WaiverLine line;
    std::string fingerprint;
    std::string rule;
    /// Empty if it has no name.
    std::string function;
    FileName file;
    /// The first release did not write this or what follows.
    std::optional<Sketch> sketch;
    /// Which of the functions with its name it was, from 1.
    uint64_t rank = 0;
    /// A hash of its message, without the numbers.
    std::string kind;
    /// A finding that breaks more is new.
    Impact impact = Impact::kExecution;
    bool is_used = false;
  };

  /// `name` is the file's own. Errors start with "line:column: ".
  Result<void> read(const std::string& name, Bytes file);
  /// Adds the objections that are waived in no other way. They waive nothing by that.
  void record(const Docket& docket);
  std::string text() const;

  /// The files that this run checks. An entry for one of them waives nothing in another.
  void set_files(const std::vector<std::string>& paths);
  /// What was recorded for the file or folder `from` is then for the same place in `to`.
  void move_files(std::string_view from, std::string_view to);
  /// An entry with a sketch waives at most one objection of the run.
  void waive(const Docket& docket);
  const std::vector<Entry>& entries() const { return entries_; }

 private:
  class Matching;

  void add(Entry entry);
  bool is_checked(const Entry& entry) const;

  std::vector<Entry> entries_;
  std::multimap<std::string, size_t> by_fingerprint_;
  /// Those with a sketch, by their rule and kind.
  std::multimap<std::pair<std::string, std::string>, size_t> by_kind_;
  /// The run's files, by the last part of their paths.
  std::multimap<std::string, FileName, std::less<>> files_;

  Decoder decoder_;
};

/// What `Entry::kind` holds.
std::string kind_of_message(std::string_view message);

}  // namespace unspool
