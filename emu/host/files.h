// Reading and writing whole files.
#pragma once

#include <cstdio>
#include <filesystem>
#include <memory>

#include "decode/bytes.h"
#include "decode/result.h"

namespace unspool {

/// The bytes of a file, valid while a copy of `owner` lives.
struct FileContents {
  Bytes bytes;
  std::shared_ptr<const void> owner;
};

/// It is "-", which no folder's listing gives.
bool is_standard_input(const std::filesystem::path& path);

/// Maps a file of up to 4 GiB, or reads a pipe of up to 256 MiB. Standard input may be read again.
Result<FileContents> read_file(const std::filesystem::path& path);

/// These name the cap on memory, if there is one. A size is that of the input, or zero if it is not known.
Error no_memory_for_file(uint64_t size);
Error no_memory_for_emulator(uint64_t size);

/// Writes to a temporary file that takes the real one's place only when it is complete. However
/// the process ends, no temporary file is left.
/// Pipes and devices are written directly.
class OutputFile {
 public:
  static Result<OutputFile> create(const std::filesystem::path& path);
  OutputFile(OutputFile&& other) noexcept;
  OutputFile& operator=(OutputFile&&) = delete;
  ~OutputFile();

  std::FILE* stream() const { return stream_; }
  /// Fails if any write has failed, and then leaves the old file as it was.
  Result<void> commit();

 private:
  OutputFile(std::FILE* stream, std::filesystem::path path, std::filesystem::path temporary)
      : stream_(stream), path_(std::move(path)), temporary_(std::move(temporary)) {}

  std::FILE* stream_;
  std::filesystem::path path_;
  std::filesystem::path temporary_;
};

Result<void> write_file(const std::filesystem::path& path, std::string_view contents);
Result<void> make_directories(const std::filesystem::path& path);

}  // namespace unspool
