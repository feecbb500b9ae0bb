#pragma once

#include <filesystem>

#include "emu/check/checker.h"

namespace unspool::test {

/// Changes one field of the handler data of each function that has no finding, and checks the files again.
/// Prints, for each format, how many of the changes that alter where an exception goes are caught.
void survey_handler_data(const std::vector<std::filesystem::path>& paths, Checker& checker);

}  // namespace unspool::test
