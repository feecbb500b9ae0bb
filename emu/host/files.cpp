#include "emu/host/files.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <utility>

namespace unspool {
namespace {

namespace fs = std::filesystem;

/// Offsets in PE and COFF files have 32 bits.
constexpr uint64_t kLargestFile = uint64_t{1} << 32U;
constexpr size_t kLargestStream = size_t{256} << 20U;

std::string last_error() {
  return std::generic_category().message(errno);
}

Result<FileContents> read_stream(int descriptor) {
  const auto bytes = std::make_shared<std::vector<uint8_t>>();
  std::array<uint8_t, 1U << 16U> block{};
  while (bytes->size() <= kLargestStream) {
    const ssize_t count = read(descriptor, block.data(), block.size());
    if (count == 0) {
      return FileContents{*bytes, bytes};
    }
    if (count < 0 && errno != EINTR) {
      return fail("cannot be read: " + last_error());
    }
    bytes->insert(bytes->end(), block.begin(), block.begin() + std::max<ssize_t>(count, 0));
  }
  return fail("too large: a pipe or device may give at most 256 MiB");
}

Result<FileContents> read_descriptor(int descriptor) {
  struct stat status{};
  if (fstat(descriptor, &status) != 0 || !S_ISREG(status.st_mode) || status.st_size == 0) {
    return read_stream(descriptor);
  }
  const auto size = static_cast<size_t>(status.st_size);
  if (size > kLargestFile) {
    return unsupported("too large: a file may have at most 4 GiB");
  }
  void* start = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, descriptor, 0);
  if (start == MAP_FAILED) {
    return fail("cannot be mapped: " + last_error());
  }
  const std::shared_ptr<void> mapping(start, [size](void* address) { munmap(address, size); });
  return FileContents{{static_cast<const uint8_t*>(start), size}, mapping};
}

tl::unexpected<Error> cannot_write(const fs::path& path, const std::string& reason) {
  return fail(fmt::format("{}: cannot be written: {}", path.string(), reason));
}

}  // namespace

Result<FileContents> read_file(const fs::path& path) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) {
    return fail("cannot be opened: " + last_error());
  }
  Result<FileContents> contents = read_descriptor(descriptor);
  close(descriptor);
  return contents;
}

Result<OutputFile> OutputFile::create(const fs::path& path) {
  static std::atomic<unsigned> count = 0;
  std::error_code ignored;
  const bool is_special = fs::exists(path, ignored) && !fs::is_regular_file(path, ignored);
  // A link stays a link.
  const fs::path real = is_special || !fs::exists(path, ignored) ? path : fs::canonical(path, ignored);
  const fs::path temporary =
      is_special ? fs::path() : real.parent_path() / fmt::format(".unspool-{}-{}.tmp", getpid(), count++);
  std::FILE* stream = std::fopen(is_special ? path.c_str() : temporary.c_str(), "we");
  if (stream == nullptr) {
    return cannot_write(path, last_error());
  }
  if (!is_special && fs::exists(real, ignored)) {
    fs::permissions(temporary, fs::status(real, ignored).permissions(), ignored);
  }
  return OutputFile(stream, real, temporary);
}

OutputFile::OutputFile(OutputFile&& other) noexcept
    : stream_(std::exchange(other.stream_, nullptr)),
      path_(std::move(other.path_)),
      temporary_(std::exchange(other.temporary_, {})) {}

OutputFile::~OutputFile() {
  if (stream_ != nullptr) {
    std::fclose(stream_);
  }
  if (!temporary_.empty()) {
    unlink(temporary_.c_str());
  }
}

Result<void> OutputFile::commit() {
  const bool written = std::fflush(stream_) == 0 && std::ferror(stream_) == 0;
  if (!written || std::fclose(std::exchange(stream_, nullptr)) != 0 ||
      (!temporary_.empty() && std::rename(temporary_.c_str(), path_.c_str()) != 0)) {
    return cannot_write(path_, last_error());
  }
  temporary_.clear();
  return {};
}

Result<void> write_file(const fs::path& path, std::string_view contents) {
  Result<OutputFile> file = OutputFile::create(path);
  if (!file) {
    return fail(file.error());
  }
  if (!contents.empty()) {
    std::fwrite(contents.data(), 1, contents.size(), file->stream());
  }
  return file->commit();
}

Result<void> make_directories(const fs::path& path) {
  std::error_code error;
  fs::create_directories(path, error);
  if (error) {
    return cannot_write(path, error.message());
  }
  return {};
}

}  // namespace unspool
