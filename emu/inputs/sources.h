// From addresses to the source files that they came from.
#pragma once

#include <filesystem>

#include "decode/lines/line_table.h"
#include "emu/check/report.h"

namespace unspool {

/// The assemblers that advice can be written for.
enum class Syntax : uint8_t { kGas, kNasm, kMasm };

std::optional<Syntax> syntax_from_name(std::string_view name);
bool has_assembly_name(const std::filesystem::path& path);

struct SourceFile {
  /// From the current folder if it lies below that. As it was recorded if it is not found.
  std::string path;
  /// Each with its line end. Empty if the file is not found, or its name is not that of a source file.
  std::vector<std::string> lines;
  /// Nothing unless it is assembly.
  std::optional<Syntax> syntax;
};

/// The source files of one module, each read once.
class Sources {
 public:
  /// `binary` is the path of the module's file, near which the sources may lie. The module must outlive this.
  Sources(std::filesystem::path binary, const Module& module) : binary_(std::move(binary)), module_(module) {}

  const LineTable& table();
  /// The file that debug information or the user means by a path.
  const SourceFile& file(const std::string& recorded);
  /// The file that the line table gives for an address, or null.
  const SourceFile* file_at(Rva rva);
  /// For code without line numbers: the file that an object says it was assembled from, or else an assembly
  /// file beside it that has its name. The path is empty if there is none.
  const SourceFile& likely_file();

  /// The assembler for the code at an address, by its source or else by the marks that assemblers leave in an
  /// object. Nothing if it is known to come from a compiler.
  std::optional<Syntax> syntax_at(Rva rva);

  /// Sets `Finding::source` wherever DWARF, CodeView or, if llvm-symbolizer is installed, a PDB gives one.
  void add_lines(ModuleReport& report);

 private:
  std::string declared_file() const;
  std::optional<Syntax> syntax_by_marks();
  void add_pdb_lines(const ModuleReport& report);

  std::filesystem::path binary_;
  const Module& module_;
  std::optional<LineTable> table_;
  std::map<std::string, SourceFile> files_;
  const SourceFile* likely_file_ = nullptr;
  /// What `syntax_by_marks` gave, once it has been asked.
  std::optional<std::optional<Syntax>> object_syntax_;
};

/// The path from the root of the Git repository that holds the file. The path itself if none does.
std::string path_in_repository(const std::string& path);

}  // namespace unspool
