#include "decode/build/writers.h"
#include "decode/image/coff.h"

namespace unspool {
namespace {

// Fields of the optional header.
constexpr size_t kInitializedDataSize = 8;
constexpr size_t kSectionAlignment = 32;
constexpr size_t kFileAlignment = 36;
constexpr size_t kImageSize = 56;
constexpr size_t kHeadersSize = 60;
constexpr size_t kChecksum = 64;
constexpr size_t kDirectoryCount = 108;

enum class Directory : uint8_t { kExceptions = 3, kSignature = 4, kDebug = 6, kBoundImports = 11 };

struct Extent {
  uint32_t start = 0;
  uint32_t size = 0;
};

uint64_t file_header_of(Bytes file) {
  return uint64_t{field<uint32_t>(file, 0x3c)} + 4;
}

uint64_t optional_header_of(Bytes file) {
  return file_header_of(file) + coff::kFileHeaderSize;
}

/// Where the header has the directory's address and size, if it has that many.
std::optional<uint64_t> directory_field(Bytes file, Directory which) {
  const auto index = static_cast<uint32_t>(which);
  const uint64_t offset = kDirectoryCount + 4 + (index * sizeof(Extent));
  const bool is_there = index < field<uint32_t>(file, optional_header_of(file) + kDirectoryCount) &&
                        offset + sizeof(Extent) <= field<uint16_t>(file, file_header_of(file) + 16);
  return is_there ? std::optional(optional_header_of(file) + offset) : std::nullopt;
}

Extent directory_of(Bytes file, Directory which) {
  const std::optional<uint64_t> offset = directory_field(file, which);
  return offset ? field<Extent>(file, *offset) : Extent();
}

class ImageWriter {
 public:
  ImageWriter(Bytes file, coff::FileHeader header, std::vector<coff::SectionHeader> sections)
      : file_(file.begin(), file.end()),
        header_(header),
        sections_(std::move(sections)),
        optional_(optional_header_of(file)) {}

  Result<FileBytes> write(const Module& module, const TableEdit& edit) && {
    const uint32_t file_alignment = setting(kFileAlignment);
    if (!std::has_single_bit(file_alignment) || file_alignment > UINT16_MAX + 1 ||
        !std::has_single_bit(setting(kSectionAlignment)) || sections_.empty() ||
        sections_.size() == UINT16_MAX) {
      return fail("damaged: the image's alignments or its number of sections are impossible");
    }
    if (!directory_field(file_, Directory::kExceptions)) {
      return fail("the image's header has no place for the address of a function table");
    }
    for (const NewTables& tables : edit.added) {
      if (const std::optional<uint64_t> at = tables.patch ? file_offset(tables.patch->rva) : std::nullopt) {
        std::ranges::copy(tables.patch->bytes, file_.begin() + static_cast<ptrdiff_t>(*at));
      }
    }
    drop_signature();
    const Result<void> added = make_room_for_header().and_then([&] { return add_section(module, edit); });
    if (!added) {
      return fail(added.error());
    }
    store(file_, optional_ + kChecksum, image_checksum(file_));
    return std::move(file_);
  }

 private:
  uint32_t setting(size_t offset) const { return field<uint32_t>(file_, optional_ + offset); }
  uint64_t header_of(size_t section) const {
    return header_.section_table + (section * coff::kSectionHeaderSize);
  }

  void set_directory(Directory which, Extent extent) {
    if (const std::optional<uint64_t> offset = directory_field(file_, which)) {
      store(file_, *offset, extent);
    }
  }

  std::optional<uint64_t> file_offset(Rva rva) const {
    for (const coff::SectionHeader& section : sections_) {
      const uint32_t size = section.virtual_size != 0 ? section.virtual_size : section.raw_size;
      if (section.raw_offset != 0 && rva - section.rva < std::min(size, section.raw_size)) {
        return uint64_t{section.raw_offset} + (rva - section.rva);
      }
    }
    return std::nullopt;
  }

  uint64_t end_of_sections() const {
    uint64_t end = setting(kHeadersSize);
    for (const coff::SectionHeader& section : sections_) {
      end = std::max(end, section.raw_offset != 0 ? uint64_t{section.raw_offset} + section.raw_size : 0);
    }
    return std::min<uint64_t>(end, file_.size());
  }

  void drop_signature() {
    const Extent signature = directory_of(file_, Directory::kSignature);
    if (signature.start >= end_of_sections() && signature.start <= file_.size() &&
        uint64_t{signature.start} + signature.size >= file_.size()) {
      file_.resize(signature.start);
    }
    set_directory(Directory::kSignature, {});
  }

  /// Inserts zeros, and moves every file offset that lies behind them.
  void insert(uint64_t position, uint32_t size) {
    const auto move = [&](uint64_t at) {
      const auto offset = field<uint32_t>(file_, at);
      store(file_, at, offset >= position ? offset + size : offset);
    };
    constexpr size_t kDebugEntrySize = 28;
    const Extent debug = directory_of(file_, Directory::kDebug);
    const std::optional<uint64_t> entries = debug.start != 0 ? file_offset(debug.start) : std::nullopt;
    for (uint64_t entry = 0;
         entries && entry + kDebugEntrySize <= std::min<uint64_t>(debug.size, file_.size());
         entry += kDebugEntrySize) {
      move(*entries + entry + 24);
    }
    move(file_header_of(file_) + 8);
    for (size_t index = 0; index < sections_.size(); ++index) {
      move(header_of(index) + 20);
      sections_[index].raw_offset = field<uint32_t>(file_, header_of(index) + 20);
    }
    file_.insert(file_.begin() + static_cast<ptrdiff_t>(position), size, 0);
  }

  Result<void> make_room_for_header() {
    const uint64_t start = header_of(sections_.size());
    const uint64_t end = start + coff::kSectionHeaderSize;
    const uint32_t old_size = setting(kHeadersSize);
    if (start > old_size || old_size > file_.size()) {
      return fail("damaged: the section table is not inside the headers");
    }
    if (end > old_size) {
      const uint64_t new_size = old_size + align_up(end - old_size, setting(kFileAlignment));
      if (new_size > sections_.front().rva) {
        return fail("the image's headers have no room for another section: repair its objects instead");
      }
      insert(old_size, static_cast<uint32_t>(new_size - old_size));
      store(file_, optional_ + kHeadersSize, static_cast<uint32_t>(new_size));
    }
    // Bound imports follow the section table, and only save the loader some time.
    if (const Extent bound = directory_of(file_, Directory::kBoundImports);
        bound.start != 0 && bound.start < end) {
      set_directory(Directory::kBoundImports, {});
    }
    return {};
  }

  Result<void> add_section(const Module& module, const TableEdit& edit) {
    constexpr uint32_t kReadOnlyData = 0x40000040;
    constexpr uint32_t kPageSize = 0x1000;
    const uint32_t alignment = setting(kSectionAlignment);
    const uint64_t rva = align_up(module.sections.empty() ? 0 : module.sections.back().range.end, alignment);
    const LinkedTables linked = link_tables(module.table, edit, static_cast<Rva>(rva));
    FileBytes data = linked.records;
    for (const RuntimeFunction& row : linked.rows) {
      append(data, row);
    }
    const auto table_size = static_cast<uint32_t>(data.size() - linked.records.size());
    // No loader takes an empty section.
    data.resize(std::max<size_t>(data.size(), 4));
    const uint64_t position = end_of_sections();
    // With small alignment, Windows maps the file as it lies. EFI's loaders do not.
    const auto lies_as_mapped = [](const coff::SectionHeader& one) {
      return one.raw_offset == one.rva || one.raw_size == 0;
    };
    const bool is_flat = alignment < kPageSize && std::ranges::all_of(sections_, lies_as_mapped);
    const uint64_t offset = is_flat ? rva : align_up(position, setting(kFileAlignment));
    const uint64_t raw_size = align_up(data.size(), setting(kFileAlignment));
    const uint64_t image_size = align_up(rva + data.size(), alignment);
    if (offset < position || offset - position > UINT16_MAX || image_size > INT32_MAX ||
        file_.size() + (offset - position) + raw_size > UINT32_MAX) {
      return fail("the image has no room for another section: repair its objects instead");
    }
    insert(position, static_cast<uint32_t>(offset + raw_size - position));
    std::ranges::copy(data, file_.begin() + static_cast<ptrdiff_t>(offset));

    const uint64_t header = header_of(sections_.size());
    std::fill_n(file_.begin() + static_cast<ptrdiff_t>(header), coff::kSectionHeaderSize, 0);
    std::ranges::copy(std::string_view(".unwind"), file_.begin() + static_cast<ptrdiff_t>(header));
    store(file_, header + 8, static_cast<uint32_t>(data.size()));
    store(file_, header + 12, static_cast<Rva>(rva));
    store(file_, header + 16, static_cast<uint32_t>(raw_size));
    store(file_, header + 20, static_cast<uint32_t>(offset));
    store(file_, header + 36, kReadOnlyData);
    store(file_, file_header_of(file_) + 2, static_cast<uint16_t>(sections_.size() + 1));
    store(file_, optional_ + kImageSize, static_cast<uint32_t>(image_size));
    store(file_, optional_ + kInitializedDataSize,
          static_cast<uint32_t>(setting(kInitializedDataSize) + raw_size));
    set_directory(Directory::kExceptions, {static_cast<Rva>(rva + linked.records.size()), table_size});
    return {};
  }

  FileBytes file_;
  coff::FileHeader header_;
  std::vector<coff::SectionHeader> sections_;
  uint64_t optional_;
};

}  // namespace

bool is_signed_image(Bytes file) {
  return directory_of(file, Directory::kSignature).size != 0;
}

uint32_t image_checksum(Bytes file) {
  uint64_t sum = file.size() % 2 != 0 ? file.back() : 0;
  for (size_t offset = 0; offset + 1 < file.size(); offset += 2) {
    sum += file[offset] | (uint32_t{file[offset + 1]} << 8U);
  }
  // The field itself counts as zero.
  const uint64_t own = optional_header_of(file) + kChecksum;
  for (uint64_t offset = own; offset < own + 4; ++offset) {
    sum -= uint64_t{field<uint8_t>(file, offset)} << (8 * (offset % 2));
  }
  while (sum > UINT16_MAX) {
    sum = (sum & UINT16_MAX) + (sum >> 16U);
  }
  return static_cast<uint32_t>(sum + file.size());
}

Result<FileBytes> write_image(const Module& module, const TableEdit& edit) {
  const Bytes file = module.file;
  const Result<coff::FileHeader> header = coff::read_file_header(file, file_header_of(file));
  Result<std::vector<coff::SectionHeader>> sections =
      header ? coff::read_section_headers(file, *header) : fail(header.error());
  if (!sections) {
    return fail(sections.error());
  }
  return ImageWriter(file, *header, std::move(*sections)).write(module, edit);
}

}  // namespace unspool
