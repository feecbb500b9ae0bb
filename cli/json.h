#pragma once

#include <nlohmann/json.hpp>

namespace unspool::cli {

using Json = nlohmann::ordered_json;

/// On one line. Names from a binary need not be UTF-8, so invalid bytes are replaced. All but ASCII is
/// escaped, so that no control character reaches a terminal.
inline std::string to_text(const Json& value) {
  return value.dump(-1, ' ', true, Json::error_handler_t::replace);
}

}  // namespace unspool::cli
