#pragma once

#include <algorithm>
#include <vector>

#include "emu/machine/bits.h"
#include "emu/machine/instruction.h"

namespace unspool {

/// A map from encodings, whose values stay where they are. It probes one flat array, because chasing and
/// freeing the nodes of a std::unordered_map takes a tenth of the check of a large binary.
template <class T>
class EncodingMap {
 public:
  EncodingMap() = default;
  EncodingMap(EncodingMap&&) = default;
  EncodingMap& operator=(EncodingMap&&) = default;

  size_t size() const { return size_; }

  /// Null if there is none.
  const T* find(const Encoding& key) const { return buckets_[position(buckets_, key)].value; }

  /// The key must be new.
  const T& add(const Encoding& key, const T& value) {
    if (2 * size() >= buckets_.size()) {
      grow();
    }
    if (blocks_.empty() || blocks_.back().size() == blocks_.back().capacity()) {
      blocks_.emplace_back().reserve(std::max<size_t>(size_, 16));
    }
    ++size_;
    const T& added = blocks_.back().emplace_back(value);
    buckets_[position(buckets_, key)] = {key, &added};
    return added;
  }

 private:
  struct Bucket {
    Encoding key;
    const T* value = nullptr;
  };

  /// The key's bucket, or else the free one where it belongs. The count of buckets is a power of two.
  static size_t position(const std::vector<Bucket>& buckets, const Encoding& key) {
    size_t index = scramble(field<uint64_t>(key.bytes, 0) + scramble(field<uint64_t>(key.bytes, 8)));
    index &= buckets.size() - 1;
    while (buckets[index].value != nullptr && buckets[index].key != key) {
      index = (index + 1) & (buckets.size() - 1);
    }
    return index;
  }

  void grow() {
    std::vector<Bucket> larger(2 * buckets_.size());
    for (const Bucket& bucket : buckets_) {
      if (bucket.value != nullptr) {
        larger[position(larger, bucket.key)] = bucket;
      }
    }
    buckets_ = std::move(larger);
  }

  std::vector<Bucket> buckets_ = std::vector<Bucket>(64);
  /// None outgrows its room. A std::deque would allocate and free once for every four forms.
  std::vector<std::vector<T>> blocks_;
  size_t size_ = 0;
};

}  // namespace unspool
