#pragma once
// Short ways to a report.

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "emu/check/checker.h"
#include "tests/support/needs.h"
#include "tests/support/programs.h"

namespace unspool::test {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

inline const std::string kCorpus = SOURCE_DIR "/corpus/";

inline Case corpus_case(const std::string& name) {
  return load_case(kCorpus + name + ".case");
}

ModuleReport check(const Module& module, const CheckOptions& options = {});
/// Throws if there is none of that name.
const FunctionReport& function_named(const ModuleReport& report, std::string_view name);
/// As on a case's `expect` line, such as "wrong prolog-mismatch at 0x1004".
std::string result_of(const Module& module, const CheckOptions& options = {});
/// The same for assembly in Intel syntax.
std::string result_of_assembly(const std::string& source);
/// The same for the body of a function, which starts at 0x1005 with RBX saved, and for what comes `after` it.
std::string result_of_body(const std::string& body, const std::string& after = "");
/// From "48 83 c4".
std::vector<uint8_t> from_hex(const std::string& digits);

template <class T>
std::string error_of(const Result<T>& result) {
  return result ? "(no error)" : result.error().message;
}

}  // namespace unspool::test
