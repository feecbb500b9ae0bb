#pragma once

#include <utility>
#include <vector>

namespace unspool {

/// A vector that takes over the room of an earlier one on the same thread. Most functions are so small that
/// allocating their lists would take a tenth of the time to explore them.
template <class T>
class Scratch : public std::vector<T> {
 public:
  Scratch() {
    if (std::vector<std::vector<T>>& rooms = spare_rooms(); !rooms.empty()) {
      this->swap(rooms.back());
      rooms.pop_back();
    }
  }

  ~Scratch() {
    // NOLINTNEXTLINE(bugprone-sizeof-expression): the items may be pointers.
    constexpr size_t kMostItems = (size_t{1} << 20U) / sizeof(T);
    this->clear();
    std::vector<std::vector<T>>& rooms = spare_rooms();
    if (this->capacity() != 0 && this->capacity() <= kMostItems && rooms.size() < rooms.capacity()) {
      rooms.emplace_back().swap(*this);
    }
  }

  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

 private:
  /// It never grows, so that the destructor cannot fail.
  static std::vector<std::vector<T>>& spare_rooms() {
    thread_local std::vector<std::vector<T>> rooms = [] {
      constexpr size_t kMostRooms = 32;
      std::vector<std::vector<T>> none;
      none.reserve(kMostRooms);
      return none;
    }();
    return rooms;
  }
};

}  // namespace unspool
