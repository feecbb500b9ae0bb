#pragma once

#include "decode/build/writers.h"
#include "decode/image/coff_object.h"

namespace unspool::coff {

/// An object in pieces that can grow. Sections and symbols are only ever added, so all numbers stay valid.
class ObjectDraft {
 public:
  struct Relocation {
    uint32_t offset = 0;
    uint32_t symbol = 0;
    uint16_t type = 0;
  };

  struct Section {
    /// Only its flags are written back.
    SectionHeader header;
    FileBytes data;
    std::vector<Relocation> relocations;
    /// The static symbol that stands for its start, if it has one.
    std::optional<uint32_t> symbol;
    bool is_changed = false;

    /// As they lie in the file.
    FileBytes raw_header;
    Bytes line_numbers;
  };

  /// The file must outlive the draft.
  static Result<ObjectDraft> read(Bytes file);

  std::vector<Section>& sections() { return sections_; }
  /// The address that a symbol has in the object's Module, if it has one.
  std::optional<Rva> address_of(uint32_t symbol) const;

  /// Returns its index. `comdat` counts if the flags say so.
  size_t add_section(std::string_view name, uint32_t flags, Comdat comdat);
  /// Adds a symbol for the section if it has none.
  uint32_t symbol_for(size_t section);

  Result<FileBytes> write() &&;

 private:
  uint32_t add_string(std::string_view text);
  uint32_t add_symbol(std::string_view name, size_t section, uint8_t aux_count);
  void update_definition(const Section& section);
  static void append_contents(Section& section, FileBytes& file);

  Bytes file_;
  ObjectFile object_;
  std::vector<Section> sections_;
  FileBytes symbols_;
  FileBytes strings_;
};

}  // namespace unspool::coff
