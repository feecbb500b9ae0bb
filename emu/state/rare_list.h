#pragma once

#include <vector>

namespace unspool {

/// A vector that is mostly empty. States are copied at each branch, and hold five of these.
template <class T>
class RareList : public std::vector<T> {
 public:
  RareList() = default;
  RareList(const RareList&) = default;
  RareList(RareList&&) noexcept = default;
  RareList& operator=(RareList&&) noexcept = default;
  ~RareList() = default;

  RareList& operator=(const RareList& other) {
    if (other.empty()) {
      this->clear();
    } else if (this != &other) {
      std::vector<T>::operator=(other);
    }
    return *this;
  }
};

}  // namespace unspool
