#pragma once

#include <map>

#include "decode/tables/unwind_info.h"
#include "emu/host/text.h"

namespace unspool {

/// Collects the bytes, labels and rows of a case file, and links them into a Module.
/// Addresses are kept as words, since a label may be defined after its use.
class CaseLayout {
 public:
  enum class Reference : uint8_t { kRel8, kRel32, kRva, kAddress };

  /// Bytes go on at `rva`. Without one, they go on at the next multiple of 0x1000.
  Result<void> start_section(const Word& where, std::optional<Rva> rva, bool executable, bool writable);
  /// Where the next byte goes. It starts a code section if there is none.
  Rva here();
  void add_byte(uint8_t byte);
  void add_reference(Reference kind, Word target);

  Result<void> define(const Word& name, Rva rva);
  void add_symbol(const Word& name, Rva rva, SymbolKind kind);
  void add_import(const Word& name, Rva rva);
  void add_row(Word begin, Word end, Word unwind_info);
  /// A row whose record is given a place after the last section.
  void add_row(Range range, UnwindRecord record, std::optional<Word> handler);

  Result<Rva> resolve(const Word& word) const;
  Result<Module> link(uint64_t image_base);

 private:
  struct Piece {
    Word where;
    Rva start;
    bool executable;
    bool writable;
    std::vector<uint8_t> bytes;

    uint64_t end() const { return uint64_t{start} + bytes.size(); }
  };
  struct Fixup {
    Reference kind;
    Word target;
    size_t piece;
    size_t offset;
  };
  struct Described {
    Range range;
    UnwindRecord record;
    std::optional<Word> handler;
  };

  Result<void> apply(const Fixup& fixup);
  Result<void> place_rows();
  Result<void> place_records();
  Result<void> place_sections();

  Module module_;
  std::vector<Piece> pieces_;
  /// The end of the highest piece but the last, or of the highest import.
  uint64_t top_ = 0;
  std::vector<Fixup> fixups_;
  std::vector<std::array<Word, 3>> rows_;
  std::vector<Described> described_;
  /// By lower-case name. Names from a binary may differ in case alone, and then an exact match decides.
  std::multimap<std::string, std::pair<std::string, Rva>> labels_;
};

}  // namespace unspool
