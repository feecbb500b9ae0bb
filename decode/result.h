#pragma once

#include <string>
#include <tl/expected.hpp>
#include <utility>

namespace unspool {

/// Why an input could not be used, as one line for a person.
struct Error {
  std::string message;
  /// The input is sound, and of a kind that unspool does not take.
  bool is_unsupported = false;
};

template <class T>
using Result = tl::expected<T, Error>;

inline tl::unexpected<Error> fail(std::string message) {
  return tl::unexpected<Error>(Error{std::move(message)});
}

inline tl::unexpected<Error> unsupported(std::string message) {
  return tl::unexpected<Error>(Error{std::move(message), true});
}

inline tl::unexpected<Error> fail(Error error) {
  return tl::unexpected<Error>(std::move(error));
}

}  // namespace unspool
