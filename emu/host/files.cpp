#include "emu/host/files.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <utility>

#include "emu/host/guest.h"
#include "emu/host/janitor.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

/// Offsets in PE and COFF files have 32 bits.
constexpr uint64_t kLargestFile = uint64_t{1} << 32U;
constexpr size_t kLargestStream = size_t{256} << 20U;

std::string last_error() {
  return std::generic_category().message(errno);
}

std::string under_memory_cap() {
  rlimit space{RLIM_INFINITY, RLIM_INFINITY};
  rlimit data = space;
  getrlimit(RLIMIT_AS, &space);
  getrlimit(RLIMIT_DATA, &data);
  const rlim_t cap = std::min(space.rlim_cur, data.rlim_cur);
  return cap == RLIM_INFINITY ? ""
                              : fmt::format(" under the memory cap of {} MiB (ulimit -{})", cap >> 20U,
                                            cap == space.rlim_cur ? 'v' : 'd');
}

/// `size` is that of a regular file, or zero.
Result<FileContents> read_stream(int descriptor, size_t size) try {
  const auto bytes = std::make_shared<std::vector<uint8_t>>();
  bytes->reserve(size);
  std::array<uint8_t, 1U << 16U> block{};
  while (bytes->size() <= std::max(size, kLargestStream)) {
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
} catch (const std::bad_alloc&) {
  return fail(no_memory_for_file(size));
}

Result<FileContents> read_descriptor(int descriptor) {
  struct stat status{};
  if (fstat(descriptor, &status) != 0 || !S_ISREG(status.st_mode) || status.st_size == 0 ||
      lseek(descriptor, 0, SEEK_CUR) != 0) {
    return read_stream(descriptor, 0);
  }
  const auto size = static_cast<size_t>(status.st_size);
  if (size > kLargestFile) {
    return unsupported("too large: a file may have at most 4 GiB");
  }
  if (is_guest) {
    return read_stream(descriptor, size);
  }
  void* start = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, descriptor, 0);
  if (start == MAP_FAILED) {
    return fail(errno == ENOMEM ? no_memory_for_file(size) : Error{"cannot be mapped: " + last_error()});
  }
  const std::shared_ptr<void> mapping(start, [size](void* address) { munmap(address, size); });
  return FileContents{{static_cast<const uint8_t*>(start), size}, mapping};
}

tl::unexpected<Error> cannot_write(const fs::path& path, const std::string& reason) {
  return fail(fmt::format("{}: cannot be written: {}", path.string(), reason));
}

std::string path_of(int descriptor) {
  return fmt::format("/proc/self/fd/{}", descriptor);
}

/// A file with no name goes away with the process. Where the file system has none such, the janitor is told.
std::FILE* open_temporary(const fs::path& path) {
  constexpr mode_t kForEveryone = 0666;
  const fs::path folder = path.has_parent_path() ? path.parent_path() : ".";
  const int descriptor = open(folder.c_str(), O_TMPFILE | O_WRONLY | O_CLOEXEC, kForEveryone);
  if (descriptor >= 0 && access(path_of(descriptor).c_str(), F_OK) == 0) {
    return fdopen(descriptor, "w");
  }
  if (descriptor >= 0) {
    close(descriptor);
  }
  std::FILE* stream = std::fopen(path.c_str(), "we");
  if (stream != nullptr) {
    std::error_code ignored;
    janitor::watch_folder(fs::absolute(path, ignored));
  }
  return stream;
}

bool give_name(std::FILE* stream, const fs::path& path) {
  struct stat status{};
  if (fstat(fileno(stream), &status) != 0 || status.st_nlink != 0) {
    return true;
  }
  unlink(path.c_str());
  return linkat(AT_FDCWD, path_of(fileno(stream)).c_str(), AT_FDCWD, path.c_str(), AT_SYMLINK_FOLLOW) == 0;
}

}  // namespace

bool is_standard_input(const fs::path& path) {
  return path.native() == "-" && !is_guest;
}

Error no_memory_for_file(uint64_t size) {
  const std::string subject =
      size != 0 ? fmt::format("its {} MiB do", align_up(size, 1U << 20U) >> 20U) : "it does";
  return {fmt::format("out of memory: {} not fit{}", subject, under_memory_cap())};
}

Error no_memory_for_emulator(uint64_t size) {
  const uint64_t mebibytes = size >> 20U;
  return {fmt::format(
      "out of memory{}: the emulator needs 1.1 GiB of address space for each job, most of it unused{}",
      under_memory_cap(), mebibytes != 0 ? fmt::format(", beside this file's {} MiB", mebibytes) : "")};
}

Result<FileContents> read_file(const fs::path& path) {
  if (is_standard_input(path)) {
    static const Result<FileContents> contents = read_descriptor(STDIN_FILENO);
    return contents;
  }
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
  std::FILE* stream = is_special ? std::fopen(path.c_str(), "we") : open_temporary(temporary);
  if (stream == nullptr) {
    return cannot_write(path, last_error());
  }
  if (!is_special && fs::exists(real, ignored)) {
    fchmod(fileno(stream), static_cast<mode_t>(fs::status(real, ignored).permissions()));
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
  const bool written = std::fflush(stream_) == 0 && std::ferror(stream_) == 0 &&
                       (temporary_.empty() || give_name(stream_, temporary_));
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
