// libarchive, reading from memory, under limits that stop a bomb at once.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "decode/bytes.h"
#include "decode/result.h"

struct archive;

namespace unspool::packages {

inline constexpr uint64_t kLargestMember = uint64_t{2} << 30U;
inline constexpr uint64_t kLargestTotal = uint64_t{16} << 30U;

Result<void> test_total(uint64_t size);

bool is_zip(Bytes file);
bool is_empty_zip(Bytes file);
bool is_tar(Bytes file);
bool is_compressed(Bytes file);

/// What one package may still unpack to. What a package inside it unpacks to counts against both.
class Allowance {
 public:
  Allowance(uint64_t packed_size, Allowance* outer) : packed_size_(packed_size), outer_(outer) {}

  /// Whether that many more bytes would be within the limits.
  Result<void> test(uint64_t size) const;
  Result<void> spend(uint64_t size);
  Result<void> spend_on_member();
  uint64_t spent() const { return spent_; }
  bool is_used_up() const { return is_used_up_; }

 private:
  uint64_t packed_size_;
  Allowance* outer_;
  uint64_t spent_ = 0;
  uint64_t members_ = 0;
  bool is_used_up_ = false;
};

/// Fills a buffer, which is only left short at the end. Gives the number of bytes.
using Source = std::function<Result<size_t>(std::span<uint8_t>)>;

/// What a gzip, bzip2, xz or zstd file holds. It fails as soon as it has expanded too much. The file must
/// outlive it.
Result<Source> decompress(Bytes file);

/// The files of a zip or a tar archive, in turn.
class MemberReader {
 public:
  struct Member {
    std::string name;
    /// As the archive states it.
    uint64_t size = 0;
    /// Folders and links are not.
    bool is_file = false;
  };

  /// The file must outlive the reader.
  static Result<MemberReader> open(Bytes file);
  static Result<MemberReader> open_tar(Source source);

  /// Nothing at the end. After an error, no more can be read.
  Result<std::optional<Member>> next();
  /// Reads the current member, as a `Source` does. It fails as soon as the member has expanded too much.
  Result<size_t> read(std::span<uint8_t> buffer);
  /// A read has failed. In a zip, the next member may still be sound.
  bool is_broken() const { return is_broken_; }

 private:
  struct Feed;

  MemberReader() = default;
  Error last_error() const;
  uint64_t position() const;

  std::shared_ptr<Feed> feed_;
  std::shared_ptr<archive> archive_;
  /// Where the current member starts in the archive, and how much of it has been read.
  uint64_t member_start_ = 0;
  uint64_t member_read_ = 0;
  bool is_broken_ = false;
};

}  // namespace unspool::packages
