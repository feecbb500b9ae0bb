#pragma once

#include "decode/tables/lint.h"

namespace unspool::v3 {

/// The rules for the payload of a version 3 record, whose chain can be parsed.
std::vector<Lint> lint_payload(const Module& module, const Link& link);

/// As `describe`, but for a payload that cannot be parsed it names the place and the cause.
std::string explain(const Module& module, const UnwindError& error);

}  // namespace unspool::v3
