// Findings and functions in words, for every report that a person reads.
#pragma once

#include "cli/console.h"
#include "emu/check/listing.h"
#include "emu/policy/known_faults.h"
#include "emu/policy/waiver_lines.h"

namespace unspool::cli {

/// The demangled name, the name, or else the RVA. Safe to print.
std::string display_name(const FunctionReport& function);

/// "f+0xe", or the RVA if the function has no name or the place lies far from its start.
std::string place_in(const FunctionReport& function, Rva rva);

/// "a.S:9", and what that line says. Both are safe to print.
std::string source_place(const SourceLine& source);
std::string source_text(const SourceLine& source);

/// A finding as a compiler would put it, with its excerpt, in lines that each end with a newline.
std::string format_finding(const Console& console, std::string_view file, const Module& module,
                           const FunctionReport& function, const Finding& finding);

/// The "breaks:" and "fix:" lines. A long advice is not repeated if it is that of a finding of the same
/// function which the reader is `shown` too.
std::string format_advice(const Console& console, const Finding& finding,
                          std::span<const Finding* const> shown = {});

/// The "known:" and "way round:" lines; none for null.
std::string format_known(const Console& console, const KnownFault* fault);

/// Where the manual explains it.
std::string page_of(const KnownFault& fault);

std::string describe_unused(const WaiverLine& line);

/// Why a function is inconclusive, and what was not reached.
std::string format_doubts(const FunctionReport& function);

}  // namespace unspool::cli
