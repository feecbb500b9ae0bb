// A process that outlives unspool, to end its programs and remove its folders however it dies.
#pragma once

#include <filesystem>

namespace unspool::janitor {

/// The first call starts the janitor. After SIGINT, SIGTERM or SIGHUP its work is done before unspool ends,
/// and after any other death a moment later. If it cannot be started, nothing is cleared away. Nor is a
/// program that is being started at the very moment of death.
void watch_group(int group);
void watch_folder(const std::filesystem::path& folder);

void forget_group(int group);
void forget_folder(const std::filesystem::path& folder);

}  // namespace unspool::janitor
