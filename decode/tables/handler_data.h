// Language-specific handler data, read for the places where it sends control and for what it claims.
#pragma once

#include <optional>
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

  /// A row that names code, as it is written. Those of C++ last until the next one, or up to `kNoRva`.
  struct Row {
    Range range;
    /// Equal for rows that do the same with an exception.
    uint64_t action = 0;
    /// Zero if it has none.
    Rva landing_pad = 0;
    /// The handler flags without which it is not carried out.
    uint8_t passes = 0;
  };

  /// Something that the handler finds at an offset from the establisher frame.
  struct Slot {
    std::string_view name;
    int64_t offset = 0;
    uint8_t size = 1;
    /// Whether it may be an argument that was passed on the stack.
    bool may_be_argument = false;
    /// The funclet in whose frame it lies; zero for the function's own.
    Rva funclet = 0;
    /// FH3's UnwindHelp, which the function sets to -2 as it starts.
    bool is_unwind_help = false;
  };

  /// Where a /GS handler finds the stack cookie.
  struct Cookie {
    int32_t offset = 0;
    /// The handler flags of the passes in which it goes on to the handler that it wraps.
    uint8_t passes = 0;
    /// Unless this is zero, the offset counts from the frame plus `base`, rounded down to it.
    uint32_t alignment = 0;
    int32_t base = 0;
  };

  /// What is wrong with the data, whatever the instructions are.
  struct Flaw {
    enum Kind : uint8_t { kMalformed, kOrder, kOutside, kState, kTarget };

    Kind kind = kMalformed;
    /// A format for `value`. Most readings are attempts at the wrong format, whose flaws nobody prints.
    std::string_view text;
    int64_t value = 0;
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

  std::vector<Row> rows;
  std::vector<Slot> slots;
  std::optional<Cookie> cookie;
  /// The first of each kind.
  std::vector<Flaw> flaws;
  /// Whether the rows apply to an instruction's own fault, and not only to what calls throw.
  bool takes_faults = false;
  /// It was read for a catch funclet, which works on its parent's frame.
  bool is_for_funclet = false;

  /// For each try block of C++, the actions of the rows that lie in it.
  std::vector<Range> try_actions;

  bool has_flaw(Flaw::Kind kind) const { return std::ranges::count(flaws, kind, &Flaw::kind) > 0; }
  void add_flaw(Flaw::Kind kind, std::string_view text, int64_t value);
  /// Adds `rva` to one of the lists of funclets, or a flaw if it cannot be called.
  void add_funclet(const Module& module, Rva rva, std::vector<Rva>& list);
};

/// What a handler routine takes its data to be.
struct HandlerLayout {
  HandlerData::Format format = HandlerData::kUnknown;
  /// The data of a /GS handler follows. With no format, that is all there is.
  bool has_cookie = false;

  bool operator==(const HandlerLayout&) const = default;
};

/// No table of a real function has more rows. It bounds the time that a wrong count can take.
inline constexpr size_t kMostHandlerRows = size_t{1} << 16U;

std::string_view format_name(HandlerData::Format format);

/// Whether `rva` is code, or stands for a function of another module. An import's slot is neither.
bool is_callable(const Module& module, Rva rva);

/// Nothing unless the routine, or what it jumps to, has the name of a known handler.
std::optional<HandlerLayout> layout_by_name(const Module& module, Rva routine);

/// Whether the routine has a name, and not that of a known handler or of one of their kin. Its data may then
/// look like theirs and mean something else.
bool is_custom_handler(const Module& module, Rva routine);

/// Reads the data of a primary record as a routine with this layout would, and notes its flaws.
HandlerData read_handler_data(const Module& module, const Link& primary, HandlerLayout layout);

/// The same for a record by itself. Stripped images do not name their handlers, so there the format is
/// recognised by its structure. Data that is too broken to say where control goes has no format.
HandlerData read_handler_data(const Module& module, const Link& primary);

}  // namespace unspool
