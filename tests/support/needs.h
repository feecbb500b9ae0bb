#pragma once
// What happens when a test needs a tool that this machine lacks.

#include <string>
#include <string_view>

namespace unspool::test {

/// Does not return if the text, a command or a path, names a tool that tests/Tools.cmake did not find or a
/// file that could not be built without one.
void need_tools_of(std::string_view text);

/// Does not return. A test skips with this reason, unless UNSPOOL_NO_SKIPS is set; a benchmark throws.
[[noreturn]] void lack(const std::string& tool);

/// The tests set this, since the benchmarks do not link GoogleTest.
extern void (*skip_test)(const std::string& reason);

}  // namespace unspool::test
