#include "decode/lines/line_table.h"

namespace unspool {
namespace {

bool is_absolute(std::string_view path) {
  return path.starts_with('/') || path.starts_with('\\') || (path.size() > 1 && path[1] == ':');
}

std::string joined(std::string_view folder, std::string_view name) {
  return folder.empty() || is_absolute(name) ? std::string(name)
                                             : std::string(folder).append("/").append(name);
}

/// One unit of .debug_line: a header, and a program whose steps each may make a row.
class LineProgram {
 public:
  LineProgram(const DwarfLines& dwarf, Bytes unit, bool is_wide, LineTable& table)
      : dwarf_(dwarf), table_(table), reader_(unit), is_wide_(is_wide) {}

  void run() {
    if (!read_header()) {
      return;
    }
    while (!reader_.rest().empty()) {
      step(reader_.read<uint8_t>());
    }
  }

 private:
  struct Position {
    uint64_t address = 0;
    uint64_t file = 1;
    uint64_t line = 1;
  };

  uint64_t number(bool is_signed = false) {
    uint64_t value = 0;
    unsigned shift = 0;
    uint8_t byte = 0x80;
    for (; (byte & 0x80U) != 0 && shift < 64; shift += 7) {
      byte = reader_.read<uint8_t>();
      value |= uint64_t{byte & 0x7fU} << shift;
    }
    return is_signed && (byte & 0x40U) != 0 && shift < 64 ? value | (UINT64_MAX << shift) : value;
  }

  uint64_t offset() { return is_wide_ ? reader_.read<uint64_t>() : reader_.read<uint32_t>(); }
  void skip(uint64_t size) { reader_.skip(std::min<uint64_t>(size, reader_.rest().size())); }

  std::string_view text() {
    const std::string_view found = c_string(reader_.rest());
    skip(found.size() + 1);
    return found;
  }

  bool read_header() {
    version_ = reader_.read<uint16_t>();
    skip(version_ >= 5 ? 2 : 0);
    const uint64_t header_size = offset();
    const Bytes program = tail(reader_.rest(), header_size);
    address_scale_ = reader_.read<uint8_t>();
    skip(version_ >= 4 ? 2 : 1);
    line_base_ = reader_.read<int8_t>();
    line_range_ = reader_.read<uint8_t>();
    const auto first_special = reader_.read<uint8_t>();
    if (version_ < 2 || version_ > 5 || line_range_ == 0 || first_special == 0) {
      return false;
    }
    operand_counts_ = head(reader_.rest(), first_special - 1U);
    skip(operand_counts_.size());
    const bool has_files = version_ >= 5 ? read_entries(false) && read_entries(true) : read_old_entries();
    reader_ = Reader(program);
    return has_files;
  }

  void add_file(uint64_t folder, std::string_view name) {
    files_.push_back(table_.add_file(joined(folder < folders_.size() ? folders_[folder] : "", name)));
  }

  /// Before version 5, folder zero is that of the compiler, which this section does not name.
  bool read_old_entries() {
    folders_.emplace_back();
    for (std::string_view folder = text(); !folder.empty(); folder = text()) {
      folders_.emplace_back(folder);
    }
    add_file(0, "");
    for (std::string_view name = text(); !name.empty(); name = text()) {
      add_file(number(), name);
      number();  // The time of the file.
      number();  // Its size.
    }
    return reader_.ok();
  }

  /// Gives a string or a number, as the form has it. Returns false for a form that is not known.
  bool read_form(uint64_t form, std::string_view& string, uint64_t& value) {
    enum : uint8_t {
      kData2 = 5,
      kData4,
      kData8,
      kString,
      kBlock,
      kData1 = 11,
      kStrp = 14,
      kUdata,
      kData16 = 30,
      kLineStrp
    };
    if (form == kString) {
      string = text();
    } else if (form == kStrp || form == kLineStrp) {
      string = c_string(tail(form == kStrp ? dwarf_.strings : dwarf_.line_strings, offset()));
    } else if (form == kUdata) {
      value = number();
    } else if (form == kData1 || form == kData2) {
      value = form == kData1 ? reader_.read<uint8_t>() : reader_.read<uint16_t>();
    } else if (form == kData4 || form == kData8 || form == kData16 || form == kBlock) {
      skip(form == kBlock ? number() : form == kData16 ? 16 : form == kData8 ? 8 : 4);
    } else {
      return false;
    }
    return !reader_.rest().empty();
  }

  bool read_entries(bool are_files) {
    enum : uint8_t { kPath = 1, kFolder };
    std::vector<std::pair<uint64_t, uint64_t>> fields(reader_.read<uint8_t>());
    for (auto& [content, form] : fields) {
      content = number();
      form = number();
    }
    for (uint64_t count = fields.empty() ? 0 : number(); count > 0; --count) {
      std::string_view path;
      uint64_t folder = 0;
      for (const auto& [content, form] : fields) {
        std::string_view string;
        uint64_t value = 0;
        if (!read_form(form, string, value)) {
          return false;
        }
        path = content == kPath ? string : path;
        folder = content == kFolder ? value : folder;
      }
      if (are_files) {
        add_file(folder, path);
      } else {
        folders_.push_back(joined(folders_.empty() ? "" : folders_.front(), path));
      }
    }
    return true;
  }

  /// A row says where a line starts, and so where the one before it ends.
  void make_row() {
    const uint64_t begin = last_ ? last_->address - dwarf_.base : 0;
    const uint64_t end = now_.address - dwarf_.base;
    if (last_ && last_->file < files_.size() && begin < end && end <= UINT32_MAX) {
      table_.add({{static_cast<Rva>(begin), static_cast<Rva>(end)},
                  files_[last_->file],
                  static_cast<uint32_t>(last_->line)});
    }
    last_ = now_;
  }

  void step_extended() {
    enum : uint8_t { kEndSequence = 1, kSetAddress };
    const uint64_t size = number();
    const Bytes operation = head(reader_.rest(), size);
    skip(size);
    if (field<uint8_t>(operation, 0) == kEndSequence) {
      make_row();
      last_.reset();
      now_ = {};
    } else if (field<uint8_t>(operation, 0) == kSetAddress) {
      now_.address = size > 8 ? field<uint64_t>(operation, 1) : field<uint32_t>(operation, 1);
    }
  }

  void step(uint8_t opcode) {
    enum : uint8_t {
      kExtended,
      kCopy,
      kAdvanceAddress,
      kAdvanceLine,
      kSetFile,
      kConstantAdvance = 8,
      kFixedAdvance
    };
    const auto first_special = static_cast<unsigned>(operand_counts_.size() + 1);
    if (opcode >= first_special) {
      now_.address += uint64_t{address_scale_} * ((opcode - first_special) / line_range_);
      now_.line += static_cast<uint64_t>(line_base_ + int64_t{(opcode - first_special) % line_range_});
      make_row();
    } else if (opcode == kExtended) {
      step_extended();
    } else if (opcode == kCopy) {
      make_row();
    } else if (opcode == kAdvanceAddress) {
      now_.address += address_scale_ * number();
    } else if (opcode == kAdvanceLine) {
      now_.line += number(true);
    } else if (opcode == kSetFile) {
      now_.file = number();
    } else if (opcode == kConstantAdvance) {
      now_.address += uint64_t{address_scale_} * ((255 - first_special) / line_range_);
    } else if (opcode == kFixedAdvance) {
      now_.address += reader_.read<uint16_t>();
    } else {
      for (unsigned count = operand_counts_[opcode - 1U]; count > 0; --count) {
        number();
      }
    }
  }

  const DwarfLines& dwarf_;
  LineTable& table_;
  Reader reader_;
  bool is_wide_;
  uint16_t version_ = 0;
  uint8_t address_scale_ = 1;
  int8_t line_base_ = 0;
  uint8_t line_range_ = 1;
  Bytes operand_counts_;
  std::vector<std::string> folders_;
  /// Their numbers in the table.
  std::vector<uint32_t> files_;
  Position now_;
  std::optional<Position> last_;
};

}  // namespace

void add_dwarf_lines(const DwarfLines& dwarf, LineTable& table) {
  for (Bytes rest = dwarf.programs; rest.size() > 4;) {
    const bool is_wide = field<uint32_t>(rest, 0) == UINT32_MAX;
    const uint64_t size = is_wide ? field<uint64_t>(rest, 4) : field<uint32_t>(rest, 0);
    rest = tail(rest, is_wide ? 12 : 4);
    LineProgram(dwarf, head(rest, size), is_wide, table).run();
    rest = tail(rest, size);
  }
}

}  // namespace unspool
