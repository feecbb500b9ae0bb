// What Microsoft's two formats of C++ exception data mean, however they encode it.
#pragma once

#include "decode/tables/handler_data.h"

namespace unspool {

/// Takes the rows of a function's tables, and fills in its `HandlerData`. The states come first, then the try
/// blocks, and the addresses last.
class CxxTables {
 public:
  static constexpr int64_t kNoState = -1;

  struct Catch {
    /// Zero catches everything.
    Rva type = 0;
    /// Zero if the exception is not copied.
    int64_t object = 0;
    Rva funclet = 0;
  };

  CxxTables(const Module& module, const Link& primary, HandlerData::Format format);

  /// Where the header is. The record holds only this address.
  Rva info() const { return info_; }
  HandlerData& data() { return data_; }
  /// Whether reading should go on. It does not after `malformed`, nor beyond any real function's size.
  bool take_row();
  void malformed(std::string_view text, int64_t value);

  /// Leaving the new state calls `funclet`, if there is one, and leads to `next`.
  void add_state(int64_t next, std::optional<Rva> funclet);
  void add_try(int64_t low, int64_t high, int64_t highest_catch);
  void add_catch(const Catch& block);
  /// Starts a list of addresses. Only the function's `own` list gives guards.
  void start_addresses(bool is_own);
  /// From here on, this is the state.
  void add_address(Rva rva, int64_t state);

  HandlerData finish() &&;

 private:
  bool exists(int64_t state) const { return state >= 0 && state < std::ssize(passes_); }
  void close_row(Rva end);

  const Module& module_;
  Range function_;
  Rva info_;
  HandlerData data_;
  /// For each state, the handler flags that an exception in it needs.
  std::vector<uint8_t> passes_;
  /// For each state, the one after the last that the try blocks which begin with it cover.
  std::vector<int64_t> try_ends_;
  size_t rows_taken_ = 0;
  bool has_open_row_ = false;
  bool is_own_ = false;
};

}  // namespace unspool
