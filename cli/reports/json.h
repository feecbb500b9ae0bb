#pragma once

#include <nlohmann/json.hpp>

#include "cli/console.h"
#include "emu/check/report.h"

namespace unspool::cli {

using Json = nlohmann::ordered_json;

/// On one line. Names from a binary need not be UTF-8, so invalid bytes are replaced. All but ASCII is
/// escaped, so that no control character reaches a terminal.
inline std::string to_text(const Json& value) {
  return value.dump(-1, ' ', true, Json::error_handler_t::replace);
}

/// Writes a JSON report with one function on each line, as they come. So the summary is last.
class JsonLayout {
 public:
  explicit JsonLayout(Console console) : console_(console) {}

  void add_function(const Json& function);
  /// `lists` has `errors`, `skipped`, `unknown` and `unused_waivers`. `shard` is null in the report of a
  /// whole run.
  void finish(const Json& lists, const Summary& summary, const Json& shard) const;

 private:
  Console console_;
  bool is_open_ = false;
};

}  // namespace unspool::cli
