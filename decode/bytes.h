// Bounds-checked access to untrusted little-endian bytes.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

namespace unspool {

static_assert(std::endian::native == std::endian::little, "fields are read in the host's byte order");

using Bytes = std::span<const uint8_t>;

/// An offset from the image base.
using Rva = uint32_t;

/// Stands for "none" where zero is a real address, as it is in a JIT's buffer.
inline constexpr Rva kNoRva = UINT32_MAX;

/// The addresses from `begin` up to, and not including, `end`.
struct Range {
  Rva begin = 0;
  Rva end = 0;

  bool contains(uint64_t rva) const { return rva >= begin && rva < end; }
  uint32_t size() const { return end > begin ? end - begin : 0; }
  auto operator<=>(const Range&) const = default;
};

/// `size` bytes at `offset`, or nothing unless all of them are there.
inline std::optional<Bytes> slice(Bytes bytes, uint64_t offset, uint64_t size) {
  if (offset > bytes.size() || size > bytes.size() - offset) {
    return std::nullopt;
  }
  return bytes.subspan(offset, size);
}

/// Everything from `offset` on; empty past the end.
inline Bytes tail(Bytes bytes, uint64_t offset) {
  return offset < bytes.size() ? bytes.subspan(offset) : Bytes{};
}

/// The first `size` bytes, or all of them if there are fewer.
inline Bytes head(Bytes bytes, uint64_t size) {
  return bytes.first(std::min<uint64_t>(size, bytes.size()));
}

template <class T>
std::optional<T> load(Bytes bytes, uint64_t offset = 0) {
  if (offset > bytes.size() || sizeof(T) > bytes.size() - offset) {
    return std::nullopt;
  }
  T value;
  std::memcpy(&value, bytes.data() + offset, sizeof(T));
  return value;
}

/// A field of a record whose size was checked already. Zero if it is missing all the same.
template <class T>
T field(Bytes record, uint64_t offset) {
  return load<T>(record, offset).value_or(T{});
}

/// Overwrites a field. Returns false, and writes nothing, if it does not fit.
template <class T>
bool store(std::span<uint8_t> bytes, uint64_t offset, T value) {
  if (!slice(bytes, offset, sizeof(T))) {
    return false;
  }
  std::memcpy(bytes.data() + offset, &value, sizeof(T));
  return true;
}

template <class T>
void append(std::vector<uint8_t>& bytes, T value) {
  bytes.resize(bytes.size() + sizeof(T));
  store<T>(bytes, bytes.size() - sizeof(T), value);
}

inline std::string_view as_text(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline Bytes as_bytes(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}

/// The text up to the first NUL. The length is capped at MSVC's limit for a decorated name, so that many
/// names that point into one unterminated run cost linear time.
inline std::string_view c_string(Bytes bytes) {
  constexpr size_t kLongestName = 4096;
  const std::string_view text = as_text(head(bytes, kLongestName));
  return text.substr(0, text.find('\0'));
}

constexpr uint64_t align_up(uint64_t value, uint64_t alignment) {
  return (value + alignment - 1) / alignment * alignment;
}

/// Reads fields in sequence. Reading past the end yields zeros and clears `ok()` for good.
class Reader {
 public:
  explicit Reader(Bytes bytes) : bytes_(bytes) {}

  template <class T>
  T read() {
    const std::optional<T> value = load<T>(bytes_, offset_);
    ok_ = ok_ && value.has_value();
    offset_ += sizeof(T);
    return value.value_or(T{});
  }

  void skip(uint64_t size) {
    ok_ = ok_ && slice(bytes_, offset_, size).has_value();
    offset_ += size;
  }

  bool ok() const { return ok_; }
  Bytes consumed() const { return head(bytes_, offset_); }
  Bytes rest() const { return tail(bytes_, offset_); }

 private:
  Bytes bytes_;
  uint64_t offset_ = 0;
  bool ok_ = true;
};

}  // namespace unspool
