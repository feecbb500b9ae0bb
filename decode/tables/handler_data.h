// Language-specific handler data, read for the places where it sends control.
#pragma once

#include <string_view>
#include <vector>

#include "decode/tables/chain.h"

namespace unspool {

struct HandlerData {
  enum Format : uint8_t {
    kUnknown,
    /// __C_specific_handler: __try, __except and __finally.
    kScopeTable,
    /// __CxxFrameHandler3 and 4.
    kCxx3,
    kCxx4,
    /// GCC's language-specific data area, which clang and Rust also use for GNU targets.
    kLsda,
    /// Free Pascal's __FPC_specific_handler.
    kPascal,
  };

  /// Code in which an exception makes the handler act.
  struct Guard {
    /// Compared with the return address of a call, or with the address of a faulting instruction.
    Range range;
    /// Where the function resumes with its frame live; zero if the data does not say.
    Rva landing_pad = 0;
  };

  Format format = kUnknown;
  std::vector<Guard> guards;
  /// Called as functions of their own: filters, __finally blocks, destructors.
  std::vector<Rva> funclets;
  /// Called likewise. Each returns the address at which its parent resumes.
  std::vector<Rva> catch_funclets;
  /// Such addresses, where the data lists them.
  std::vector<Rva> continuations;
  /// The bytes of the module that all this was read from.
  std::vector<Bytes> sources;
};

std::string_view format_name(HandlerData::Format format);

/// Reads the data of a primary record. Stripped images do not name their handlers, so the format is
/// recognised by its structure. The /GS wrappers only append to the data, and need no treatment.
HandlerData read_handler_data(const Module& module, const Link& primary);

}  // namespace unspool
