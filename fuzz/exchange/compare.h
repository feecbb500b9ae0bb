// Judges another tool's answers to the states of an export.
#pragma once

#include <filesystem>

#include "fuzz/conformance/causes.h"

namespace unspool {

struct Scorecard {
  struct Example {
    uint32_t thread = 0;
    std::string dump;
    std::string image;
    Rva rva = 0;
    std::string instruction;
    std::string difference;
  };
  struct Bug {
    UnwinderCause cause;
    std::vector<Example> states;
  };

  std::vector<Bug> bugs;
  uint64_t right = 0;
  uint64_t wrong = 0;
  /// The tool has declined, or has refused a malformed table.
  uint64_t unsupported = 0;
  /// The threads that have no line among the answers.
  std::vector<uint32_t> missing;
};

/// Errors name the file that they are about.
Result<Scorecard> compare_answers(const std::filesystem::path& folder, const std::filesystem::path& answers);

}  // namespace unspool
