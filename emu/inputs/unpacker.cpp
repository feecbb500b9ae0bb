#include "emu/inputs/unpacker.h"

#include <archive.h>
#include <archive_entry.h>
#include <fmt/format.h>

#include <array>
#include <cerrno>
#include <clocale>

namespace unspool::packages {
namespace {

using namespace std::string_view_literals;

// Binaries shrink to about a third, and runs of zeros to a thousandth or less.
constexpr uint64_t kLargestRatio = 100;
constexpr uint64_t kFreeBytes = uint64_t{64} << 20U;
constexpr uint64_t kMostMembers = 250'000;

using Handle = std::shared_ptr<archive>;

Handle new_reader() {
  archive* reader = archive_read_new();
  if (reader == nullptr) {
    throw std::bad_alloc();
  }
  return {reader, archive_read_free};
}

std::optional<int> compression_of(Bytes file) {
  // "BZh" and a digit alone could start a text.
  if (as_text(file).starts_with("BZh") && as_text(tail(file, 4)).starts_with("1AY&SY")) {
    return ARCHIVE_FILTER_BZIP2;
  }
  constexpr std::array<std::pair<std::string_view, int>, 3> kFilters = {
      {{"\x1f\x8b\x08", ARCHIVE_FILTER_GZIP},
       {"\3757zXZ\0"sv, ARCHIVE_FILTER_XZ},
       {"\x28\xb5\x2f\xfd", ARCHIVE_FILTER_ZSTD}}};
  for (const auto& [magic, filter] : kFilters) {
    if (as_text(file).starts_with(magic)) {
      return filter;
    }
  }
  return std::nullopt;
}

Result<void> test_ratio(uint64_t unpacked, uint64_t packed) {
  if (unpacked > kFreeBytes + (kLargestRatio * packed)) {
    return fail(fmt::format("too large: an archive may unpack to at most {} MiB and {} times its own size",
                            kFreeBytes >> 20U, kLargestRatio));
  }
  return {};
}

int support_joined_tars(archive* reader) {
  archive_read_support_format_tar(reader);
  return archive_read_set_format_option(reader, "tar", "read_concatenated_archives", "1");
}

Error error_in(archive* reader) {
  const char* text = archive_error_string(reader);
  const std::string_view cause = text != nullptr ? text : "the archive is damaged";
  return {fmt::format("cannot be unpacked: {}", cause.substr(0, cause.find('\n')))};
}

Result<size_t> fill(archive* reader, std::span<uint8_t> buffer) {
  size_t filled = 0;
  while (filled < buffer.size()) {
    const la_ssize_t count = archive_read_data(reader, buffer.data() + filled, buffer.size() - filled);
    if (count < 0) {
      return fail(error_in(reader));
    }
    if (count == 0) {
      break;
    }
    filled += static_cast<size_t>(count);
  }
  return filled;
}

/// libarchive drops a name that the thread's locale cannot spell.
class Utf8Locale {
 public:
  Utf8Locale() {
    static const locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
    before_ = uselocale(utf8);
  }
  ~Utf8Locale() { uselocale(before_); }
  Utf8Locale(const Utf8Locale&) = delete;
  Utf8Locale& operator=(const Utf8Locale&) = delete;

 private:
  locale_t before_;
};

}  // namespace

Result<void> test_total(uint64_t size) {
  if (size > kLargestTotal) {
    return fail(fmt::format("too large: an archive may unpack to at most {} GiB", kLargestTotal >> 30U));
  }
  return {};
}

bool is_zip(Bytes file) {
  // Python's zip applications start with a line for the shell.
  const std::string_view text = as_text(file);
  const size_t start = text.starts_with("#!") ? text.substr(0, 256).find('\n') + 1 : 0;
  return text.substr(start).starts_with("PK\3\4") || is_empty_zip(file);
}

bool is_empty_zip(Bytes file) {
  return as_text(file).starts_with("PK\5\6");
}

bool is_tar(Bytes file) {
  constexpr size_t kMagicAt = 257;
  const std::string_view magic = as_text(head(tail(file, kMagicAt), 8));
  return magic == "ustar\0\60\60"sv || magic == "ustar  \0"sv;
}

bool is_compressed(Bytes file) {
  return compression_of(file).has_value();
}

Result<void> Allowance::test(uint64_t size) const {
  if (Result<void> total = test_total(spent_ + std::min(size, kLargestTotal + 1)); !total) {
    return total;
  }
  return test_ratio(spent_ + size, packed_size_).and_then([&] {
    return outer_ != nullptr ? outer_->test(size) : Result<void>();
  });
}

Result<void> Allowance::spend(uint64_t size) {
  Result<void> allowed = test(size);
  for (Allowance* level = this; level != nullptr; level = level->outer_) {
    level->spent_ += allowed ? size : 0;
    level->is_used_up_ = level->is_used_up_ || !(allowed || level->test(size));
  }
  return allowed;
}

Result<void> Allowance::spend_on_member() {
  if (outer_ != nullptr) {
    return outer_->spend_on_member();
  }
  if (++members_ > kMostMembers) {
    is_used_up_ = true;
    return fail(fmt::format("too large: an archive may have at most {} members", kMostMembers));
  }
  return {};
}

Result<Source> decompress(Bytes file) {
  const Handle reader = new_reader();
  archive_entry* entry = nullptr;
  // Left to itself, libarchive would strip layer after layer, and only the last could be measured.
  if (archive_read_append_filter(reader.get(), compression_of(file).value_or(ARCHIVE_FILTER_NONE)) !=
          ARCHIVE_OK ||
      archive_read_support_format_raw(reader.get()) != ARCHIVE_OK ||
      archive_read_support_format_empty(reader.get()) != ARCHIVE_OK ||
      archive_read_open_memory(reader.get(), file.data(), file.size()) != ARCHIVE_OK) {
    return fail(error_in(reader.get()));
  }
  const int status = archive_read_next_header(reader.get(), &entry);
  if (status == ARCHIVE_EOF) {
    return Source([](std::span<uint8_t> /*buffer*/) { return size_t{0}; });
  }
  if (status != ARCHIVE_OK) {
    return fail(error_in(reader.get()));
  }
  // The ratio is that of what has been read so far, so that a large bomb takes no longer than a small one.
  return Source([reader](std::span<uint8_t> buffer) {
    const auto unpacked = static_cast<uint64_t>(archive_filter_bytes(reader.get(), 0));
    const auto packed = static_cast<uint64_t>(archive_filter_bytes(reader.get(), -1));
    return test_ratio(unpacked, packed).and_then([&] { return fill(reader.get(), buffer); });
  });
}

/// Hands a source's bytes to libarchive.
struct MemberReader::Feed {
  Source source;
  std::vector<uint8_t> block = std::vector<uint8_t>(size_t{1} << 16U);
  std::optional<Error> error;

  static la_ssize_t read(archive* /*reader*/, void* data, const void** bytes) noexcept {
    Feed& feed = *static_cast<Feed*>(data);
    *bytes = feed.block.data();
    try {
      const Result<size_t> count = feed.source(feed.block);
      if (count) {
        return static_cast<la_ssize_t>(*count);
      }
      feed.error = count.error();
    } catch (const std::bad_alloc&) {
      // Short enough to need no memory.
      feed.error = Error{"out of memory"};
    }
    return ARCHIVE_FATAL;
  }
};

Result<MemberReader> MemberReader::open(Bytes file) {
  MemberReader reader;
  reader.archive_ = new_reader();
  archive* handle = reader.archive_.get();
  // Only a zip's directory has the size of every member.
  (is_zip(file) ? archive_read_support_format_zip_seekable : support_joined_tars)(handle);
  if (archive_read_open_memory(handle, file.data(), file.size()) != ARCHIVE_OK) {
    return fail(is_zip(file) ? Error{"truncated or damaged: the zip archive has no directory at its end"}
                             : reader.last_error());
  }
  return reader;
}

Result<MemberReader> MemberReader::open_tar(Source source) {
  MemberReader reader;
  reader.feed_ = std::make_shared<Feed>(Feed{std::move(source)});
  reader.archive_ = new_reader();
  support_joined_tars(reader.archive_.get());
  if (archive_read_open(reader.archive_.get(), reader.feed_.get(), nullptr, Feed::read, nullptr) !=
      ARCHIVE_OK) {
    return fail(reader.last_error());
  }
  return reader;
}

Result<std::optional<MemberReader::Member>> MemberReader::next() {
  const Utf8Locale locale;
  archive_entry* entry = nullptr;
  const int status = archive_read_next_header(archive_.get(), &entry);
  if (status == ARCHIVE_EOF) {
    return std::nullopt;
  }
  if (status != ARCHIVE_OK && status != ARCHIVE_WARN) {
    return fail(last_error());
  }
  member_start_ = position();
  member_read_ = 0;
  const char* name = archive_entry_pathname(entry);
  return Member{std::string(c_string(as_bytes(name != nullptr && *name != '\0' ? name : "unnamed"))),
                static_cast<uint64_t>(archive_entry_size(entry)), archive_entry_filetype(entry) == AE_IFREG};
}

Result<size_t> MemberReader::read(std::span<uint8_t> buffer) {
  Result<size_t> count = test_ratio(member_read_, position() - member_start_).and_then([&] {
    return fill(archive_.get(), buffer).map_error([this](const Error& /*own*/) { return last_error(); });
  });
  member_read_ += count.value_or(0);
  is_broken_ = is_broken_ || !count;
  return count;
}

uint64_t MemberReader::position() const {
  return static_cast<uint64_t>(archive_filter_bytes(archive_.get(), 0));
}

Error MemberReader::last_error() const {
  return feed_ != nullptr && feed_->error ? *feed_->error : error_in(archive_.get());
}

}  // namespace unspool::packages
