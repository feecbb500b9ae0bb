#pragma once
// Runs unspool, the MinGW tools and Wine, for tests and benchmarks.

#include <filesystem>
#include <set>
#include <string>
#include <vector>

#include "emu/host/subprocess.h"
#include "emu/inputs/case_file.h"

namespace unspool::test {

struct Finished {
  int status = 0;
  std::string out;
  std::string err;
};

/// Throws if the file cannot be read.
std::string read_text(const std::filesystem::path& path);
/// The first module of a file. Throws if there is none.
Case load_case(const std::filesystem::path& path);

/// A temporary folder in which commands run.
class Sandbox {
 public:
  std::string path(const std::string& name) const { return folder_.path() / name; }
  /// Returns the path.
  std::string write(const std::string& name, std::string_view contents) const;
  std::string read(const std::string& name) const { return read_text(path(name)); }

  /// In it, `unspool` is the program under test.
  Finished shell(const std::string& script) const;
  /// Throws unless the script succeeds. Returns its output.
  std::string must(const std::string& script) const;
  /// Intel syntax. Returns the path of NAME.
  std::string assemble(const std::string& name, const std::string& source) const;

  /// Runs a program that the build has made for Windows. Returns its output.
  std::string wine(const std::string& program, const Command& arguments) const;
  /// Single-steps the first function of each module on the real CPU, under Wine. Gives the RVAs at which
  /// Wine's unwinder does not recover the caller's RIP, RSP and nonvolatile registers.
  std::vector<std::set<Rva>> wrong_under_wine(const std::vector<Module>& modules) const;

 private:
  TemporaryFolder folder_;
};

}  // namespace unspool::test
