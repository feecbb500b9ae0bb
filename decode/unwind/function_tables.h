#pragma once

#include <functional>
#include <memory>

#include "decode/image/module.h"

namespace unspool {

/// What RtlLookupFunctionEntry finds.
struct FoundFunction {
  /// Its RVAs count from this module's image base.
  std::shared_ptr<const Module> module;
  RuntimeFunction entry;
  /// Where the row lies in the process's memory.
  uint64_t row_address = 0;
};

/// The function tables of a process: those of its images, and those that JITs register.
/// For a JIT, a Module stands for the memory above the base address that it names.
class FunctionTables {
 public:
  struct Row {
    RuntimeFunction entry;
    uint64_t address = 0;
  };
  using Callback = std::function<std::optional<Row>(uint64_t pc)>;

  void add_image(std::shared_ptr<const Module> image, uint64_t table_address);
  /// RtlAddFunctionTable. The rows are `memory.table`, and lie at `table_address`. As on Windows, they are
  /// bisected if their begins ascend, and otherwise the first that covers an address counts.
  void add_table(Module memory, uint64_t table_address);
  /// RtlInstallFunctionTableCallback, for `length` bytes from the base of `memory`.
  void add_callback(uint64_t identifier, Module memory, uint64_t length, Callback callback);
  /// RtlDeleteFunctionTable, by a table's address or a callback's identifier. False if there is none.
  bool remove(uint64_t key);

  /// Nothing for a leaf. An image answers for its own range, so a table added for code in it is not used.
  std::optional<FoundFunction> find(uint64_t pc) const;

  /// The module of the table that answers for `pc`, or null. No callback is called.
  std::shared_ptr<const Module> module_at(uint64_t pc) const;

  /// A table or a callback that a JIT has registered.
  struct Added {
    /// The table's address or the callback's identifier.
    uint64_t key = 0;
    std::shared_ptr<const Module> module;
    /// The RVAs that it answers for.
    Range range;
    bool is_callback = false;
  };
  /// In the order of their registration.
  std::vector<Added> added() const;

 private:
  struct Table {
    uint64_t key = 0;
    std::shared_ptr<const Module> module;
    /// The RVAs that it answers for.
    Range range;
    /// For an added table, the position that each row of the module has in memory.
    std::vector<uint32_t> positions;
    Callback callback;
  };

  const Table* table_at(uint64_t pc) const;
  static std::optional<FoundFunction> search(const Table& table, uint64_t pc);

  std::vector<Table> images_;
  std::vector<Table> added_;
};

}  // namespace unspool
