// The man page and the shell completion, made from the options so that they cannot drift from them.
#pragma once

#include <string>

namespace CLI {  // NOLINT(readability-identifier-naming)
class App;
}

namespace unspool::cli {

std::string man_page(const CLI::App& app);
/// For bash. Zsh loads it after `autoload bashcompinit && bashcompinit`.
std::string completion_script(const CLI::App& app);

}  // namespace unspool::cli
