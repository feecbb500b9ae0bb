// From the paths that a user names to modules.
#pragma once

#include <filesystem>

#include "emu/host/files.h"
#include "emu/inputs/case_file.h"

namespace unspool {

struct InputFile {
  std::filesystem::path path;
  /// It was found in a folder, so it need not be something that unspool takes.
  bool is_from_folder = false;
  /// Set for a folder that cannot be listed, and as unsupported for a link that is not followed.
  std::optional<Error> error;
};

/// Replaces each folder by the files below it, in name order. What only links lead to comes last, and no
/// folder is searched twice.
std::vector<InputFile> list_files(const std::vector<std::string>& paths);

/// Whether a path or "path(member)" ends as those of Windows binaries and of archives do.
bool has_name_of_binary(std::string_view name);

/// One module: an image, an object, a member of a static library, or a case.
struct Input {
  /// The path, or "path(member)".
  std::string name;
  std::string member;
  /// A binary is a case that expects nothing.
  Result<Case> content;
  /// An error only means that the file is of another kind, and the user did not ask for it by name.
  bool is_skipped = false;
};

/// Reads a file by its content, whatever its name is. There is always at least one result.
std::vector<Input> read_inputs(const InputFile& file);

/// The same for a file that has been read, or has failed to be.
std::vector<Input> read_inputs(const InputFile& file, const Result<FileContents>& contents);

/// The same for what is no file of its own. The results keep the contents alive.
std::vector<Input> read_inputs(const std::string& name, const FileContents& contents);

/// The same for bytes, which must outlive the results.
std::vector<Input> read_inputs(const std::string& name, Bytes bytes);

/// A JIT's buffer and its RUNTIME_FUNCTIONs, from files of their bytes. `rows` may be empty for none.
Input read_raw_input(const std::string& code, const std::string& rows, uint64_t base);

/// "name: message", or "name:line:column: message".
std::string describe_error(std::string_view name, const Error& error);

}  // namespace unspool
