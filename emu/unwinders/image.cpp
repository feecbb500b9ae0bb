#include "emu/unwinders/image.h"

#include <fmt/format.h>

#include <map>
#include <set>

#include "decode/build/writers.h"
#include "decode/image/binary.h"
#include "decode/tables/unwind_info.h"
#include "emu/machine/bits.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {
namespace {

constexpr uint32_t kPage = 0x1000;
constexpr uint32_t kFileAlignment = 0x200;
constexpr uint32_t kPeHeaderAt = 0x40;
constexpr uint32_t kOptionalHeaderAt = kPeHeaderAt + 24;
constexpr uint32_t kOptionalHeaderSize = 240;
constexpr uint32_t kSectionHeadersAt = kOptionalHeaderAt + kOptionalHeaderSize;
constexpr uint32_t kDebugEntrySize = 28;

struct PeSectionHeader {
  std::array<char, 8> name{};
  uint32_t virtual_size = 0;
  Rva rva = 0;
  uint32_t raw_size = 0;
  uint32_t raw_offset = 0;
  std::array<uint32_t, 3> unused{};
  uint32_t flags = 0;
};

/// A section of the new file.
struct PageRun {
  Rva rva = 0;
  std::vector<uint8_t> bytes;
  bool is_code = false;
  std::string name;

  uint64_t end() const { return align_up(uint64_t{rva} + bytes.size(), kPage); }
};

bool is_unchanged_image(const Module& module) {
  const auto is_in_file = [&](const Section& section) {
    const uintptr_t offset =
        std::bit_cast<uintptr_t>(section.data.data()) - std::bit_cast<uintptr_t>(module.file.data());
    return section.data.empty() || offset < module.file.size();
  };
  return !headers_of(module).empty() && (module.table_rva != 0 || module.table.empty()) &&
         std::ranges::all_of(module.sections, is_in_file);
}

class DllWriter {
 public:
  explicit DllWriter(const Module& module)
      : module_(module), shift_(module.sections.front().range.begin < kPage ? kPage : 0) {}

  Result<FileBytes> write() && {
    gather_sections();
    const uint64_t last_import = module_.imports.empty() ? 0 : uint64_t{module_.imports.back().rva} + shift_;
    const uint64_t table_at =
        std::max(runs_.empty() ? kPage : runs_.back().end(), align_up(last_import + 1, kPage));
    constexpr size_t kMostSections = ((kPage - kSectionHeadersAt) / sizeof(PeSectionHeader)) - 3;
    if (table_at + (module_.table.size() * sizeof(RuntimeFunction)) > INT32_MAX ||
        runs_.size() > kMostSections) {
      return fail("its sections are too many or too far apart for a DLL");
    }
    name_sections();
    add_table(static_cast<Rva>(table_at));
    add_identity();
    // The loader wants no hole ahead of a section.
    if (runs_.front().rva != kPage) {
      runs_.insert(runs_.begin(), {kPage, {}, false, ".bss"});
    }
    write_sections();
    write_symbols();
    write_headers();
    return std::move(file_);
  }

 private:
  /// A handler that is imported gets a RET to stand for it, or its records would be malformed.
  std::vector<Section> sections_with_handlers() const {
    static constexpr std::array<uint8_t, 1> kReturn = {0xc3};
    std::map<Rva, Section> stand_ins;
    for (const RuntimeFunction& row : module_.table) {
      const UnwindResult<UnwindInfo> record = parse_unwind_info(module_, row.unwind_info);
      if (record && record->has_handler() && module_.import_at(record->handler) != nullptr &&
          module_.section_at(record->handler) == nullptr) {
        stand_ins.emplace(record->handler,
                          Section{"", {record->handler, record->handler + 1}, kReturn, true});
      }
    }
    std::vector<Section> sections = module_.sections;
    for (const auto& [rva, section] : stand_ins) {
      sections.push_back(section);
    }
    std::ranges::stable_sort(sections, {}, [](const Section& section) { return section.range.begin; });
    return sections;
  }

  /// Libraries look for one `.text` and one `.rdata`, so neighbours of a kind are joined.
  void gather_sections() {
    constexpr uint64_t kLargestGap = 16U << 20U;
    for (const Section& section : sections_with_handlers()) {
      const uint64_t begin = uint64_t{section.range.begin} + shift_;
      if (section.data.empty() || begin > INT32_MAX) {
        continue;
      }
      const bool joins =
          !runs_.empty() && (begin < runs_.back().end() || (runs_.back().is_code == section.executable &&
                                                            begin - runs_.back().end() < kLargestGap));
      PageRun& run =
          joins ? runs_.back() : runs_.emplace_back(PageRun{static_cast<Rva>(begin / kPage * kPage)});
      run.is_code = run.is_code || section.executable;
      run.bytes.resize(begin - run.rva);
      run.bytes.insert(run.bytes.end(), section.data.begin(), section.data.end());
    }
  }

  PageRun* run_at(uint64_t rva) {
    const auto found =
        std::ranges::find_if(runs_, [&](const PageRun& run) { return rva - run.rva < run.bytes.size(); });
    return found != runs_.end() ? &*found : nullptr;
  }

  void name_sections() {
    const PageRun* records =
        module_.table.empty() ? nullptr : run_at(module_.table.back().unwind_info + shift_);
    std::map<std::string_view, int> counts;
    for (PageRun& run : runs_) {
      const std::string_view data = &run == records ? ".rdata" : ".data";
      const std::string_view stem = run.is_code ? ".text" : data;
      const int number = ++counts[stem];
      run.name = number == 1 ? std::string(stem) : fmt::format("{}{}", stem, number);
    }
  }

  RuntimeFunction shifted(RuntimeFunction row) const {
    return row.is_padding() ? row
                            : RuntimeFunction{row.begin + shift_, row.end + shift_, row.unwind_info + shift_};
  }

  template <class T>
  void overwrite(Rva old_rva, T value) {
    if (PageRun* run = run_at(uint64_t{old_rva} + shift_)) {
      store(run->bytes, old_rva + shift_ - run->rva, value);
    }
  }

  /// Moves the addresses that an unwinder follows from a row. Those inside handler data stay.
  void shift_records(RuntimeFunction row, std::set<Rva>& done) {
    while (done.insert(row.unwind_info).second) {
      Rva next = row.unwind_info - 1;
      if (!row.is_indirect()) {
        const UnwindResult<UnwindInfo> record = parse_unwind_info(module_, row.unwind_info);
        if (record && record->has_handler()) {
          overwrite(record->handler_data() - Rva{sizeof(Rva)}, record->handler + shift_);
        }
        if (!record || !record->is_chained()) {
          return;
        }
        next = record->rva + record->size() - Rva{sizeof(RuntimeFunction)};
      }
      row = field<RuntimeFunction>(module_.bytes_at(next), 0);
      overwrite(next, shifted(row));
    }
  }

  void add_table(Rva rva) {
    PageRun table{rva, {}, false, ".pdata"};
    std::set<Rva> done;
    for (const RuntimeFunction& row : module_.table) {
      append(table.bytes, shifted(row));
      if (shift_ != 0) {
        shift_records(row, done);
      }
    }
    table_ = {table.bytes.empty() ? 0 : rva, static_cast<uint32_t>(table.bytes.size())};
    table.bytes.resize(std::max<size_t>(table.bytes.size(), 4));
    runs_.push_back(std::move(table));
  }

  /// Stack walkers find a module's symbols by this, and LLDB tells modules apart by it.
  void add_identity() {
    constexpr uint32_t kCodeView = 2;
    uint64_t hash = 0;
    for (const PageRun& run : runs_) {
      hash = scramble(hash ^ run.rva ^ hash_bytes(run.bytes));
    }
    std::vector<uint8_t> record = {'R', 'S', 'D', 'S'};
    append(record, std::array{hash, scramble(hash)});
    append<uint32_t>(record, 1);
    append(record, std::to_array("unspool.pdb"));
    PageRun run{static_cast<Rva>(runs_.back().end()), {}, false, ".buildid"};
    append(run.bytes, std::array<uint32_t, 7>{0, 0, 0, kCodeView, static_cast<uint32_t>(record.size()),
                                              run.rva + kDebugEntrySize, 0});
    run.bytes.insert(run.bytes.end(), record.begin(), record.end());
    runs_.push_back(std::move(run));
  }

  void write_sections() {
    constexpr uint32_t kCode = 0x60000020;
    constexpr uint32_t kData = 0x40000040;
    constexpr uint32_t kZeros = 0x40000080;
    headers_size_ = static_cast<uint32_t>(
        align_up(kSectionHeadersAt + (runs_.size() * sizeof(PeSectionHeader)), kFileAlignment));
    file_.resize(headers_size_);
    for (size_t index = 0; index < runs_.size(); ++index) {
      const PageRun& run = runs_[index];
      const bool leaves_hole = index + 1 < runs_.size() && runs_[index + 1].rva != run.end();
      PeSectionHeader header{.virtual_size = leaves_hole ? runs_[index + 1].rva - run.rva
                                                         : static_cast<uint32_t>(run.bytes.size()),
                             .rva = run.rva,
                             .raw_size = static_cast<uint32_t>(align_up(run.bytes.size(), kFileAlignment)),
                             .raw_offset = run.bytes.empty() ? 0 : static_cast<uint32_t>(file_.size()),
                             .flags = run.bytes.empty() ? kZeros : (run.is_code ? kCode : kData)};
      run.name.copy(header.name.data(), header.name.size());
      store(file_, kSectionHeadersAt + (index * sizeof(header)), header);
      file_.insert(file_.end(), run.bytes.begin(), run.bytes.end());
      file_.resize(align_up(file_.size(), kFileAlignment));
      if (index + 1 == runs_.size()) {
        store(file_, header.raw_offset + kDebugEntrySize - 4, header.raw_offset + kDebugEntrySize);
      }
    }
  }

  /// As a linker would have them: fragments and labels get none. A debugger takes code with no symbol for
  /// part of the function before it, so code with no entry gets one too.
  std::map<Rva, std::string_view> function_names() const {
    std::map<Rva, std::string_view> names;
    const auto add_unless_covered = [&](Rva rva) {
      if (module_.is_code(rva) && module_.find_entry(rva) == nullptr) {
        names.emplace(rva, module_.name_at(rva));
      }
    };
    for (const RuntimeFunction& row : module_.table) {
      const UnwindResult<UnwindInfo> record = parse_unwind_info(module_, row.unwind_info);
      if (!row.is_indirect() && module_.is_code(row.begin) && !(record && record->is_chained())) {
        names.emplace(row.begin, module_.name_at(row.begin));
      }
      const uint8_t next = load<uint8_t>(module_.bytes_at(row.end)).value_or(0);
      if (next != 0 && next != 0x90 && next != 0xcc) {
        add_unless_covered(row.end);
      }
    }
    for (const Symbol& symbol : module_.symbols) {
      if (symbol.kind != SymbolKind::kLocal) {
        add_unless_covered(symbol.rva);
      }
    }
    return names;
  }

  /// Short names must stay out of the string table: GDB 13 crashes on one of eight bytes.
  void append_name(const std::string& name, std::string& strings) {
    std::array<char, 8> field{};
    if (name.size() <= field.size()) {
      name.copy(field.data(), field.size());
      append(file_, field);
    } else {
      append(file_, std::array<uint32_t, 2>{0, static_cast<uint32_t>(4 + strings.size())});
      strings += name + '\0';
    }
  }

  void write_symbols() {
    constexpr uint16_t kFunctionType = 0x20;
    constexpr uint8_t kExternal = 2;
    symbols_at_ = static_cast<uint32_t>(file_.size());
    std::string strings;
    for (const auto& [rva, name] : function_names()) {
      if (const PageRun* run = run_at(uint64_t{rva} + shift_)) {
        append_name(name.empty() ? fmt::format("sub_{:x}", rva + shift_) : std::string(name), strings);
        append<uint32_t>(file_, rva + shift_ - run->rva);
        append(file_, std::array<uint16_t, 2>{static_cast<uint16_t>(run - runs_.data() + 1), kFunctionType});
        append(file_, std::array<uint8_t, 2>{kExternal, 0});
        ++symbol_count_;
      }
    }
    append(file_, static_cast<uint32_t>(4 + strings.size()));
    file_.insert(file_.end(), strings.begin(), strings.end());
  }

  void write_headers() {
    constexpr uint16_t kAmd64 = 0x8664;
    constexpr uint16_t kLargeAddressDll = 0x2022;
    constexpr uint16_t kPe32Plus = 0x20b;
    constexpr uint16_t kConsole = 3;
    store(file_, 0, std::array{'M', 'Z'});
    store(file_, 0x3c, kPeHeaderAt);
    store(file_, kPeHeaderAt, std::array{'P', 'E'});
    store(file_, kPeHeaderAt + 4, std::array{kAmd64, static_cast<uint16_t>(runs_.size())});
    store(file_, kPeHeaderAt + 12, std::array{symbols_at_, symbol_count_});
    store(file_, kPeHeaderAt + 20, std::array<uint16_t, 2>{kOptionalHeaderSize, kLargeAddressDll});
    const std::span<uint8_t> optional = std::span(file_).subspan(kOptionalHeaderAt, kOptionalHeaderSize);
    store(optional, 0, kPe32Plus);
    store(optional, 24, module_.image_base - shift_);
    store(optional, 32, std::array{kPage, kFileAlignment});
    // The versions of the system, the image and the subsystem.
    store(optional, 40, std::array<uint16_t, 6>{6, 0, 0, 0, 6, 0});
    store(optional, 56, std::array{static_cast<uint32_t>(runs_.back().end()), headers_size_});
    store(optional, 68, kConsole);
    // The stack and the heap, each reserved and committed.
    store(optional, 72, std::array<uint64_t, 4>{0x100000, kPage, 0x100000, kPage});
    store<uint32_t>(optional, 108, 16);
    store(optional, 112 + (3 * 8), table_);
    store(optional, 112 + (6 * 8), std::array{runs_.back().rva, kDebugEntrySize});
    store(optional, 64, image_checksum(file_));
  }

  const Module& module_;
  /// What is added to each RVA.
  uint32_t shift_;
  std::vector<PageRun> runs_;
  /// Its address and size.
  std::array<uint32_t, 2> table_{};
  FileBytes file_;
  uint32_t headers_size_ = 0;
  uint32_t symbols_at_ = 0;
  uint32_t symbol_count_ = 0;
};

}  // namespace

Result<Module> as_image(const Module& module) {
  if (is_unchanged_image(module)) {
    return module;
  }
  if (module.sections.empty()) {
    return fail("it has no code");
  }
  return DllWriter(module).write().and_then([](FileBytes bytes) {
    const auto file = std::make_shared<const FileBytes>(std::move(bytes));
    return read_module(*file).map([&](Module image) {
      image.storage.push_back(file);
      return image;
    });
  });
}

Bytes headers_of(const Module& module) {
  if (!as_text(module.file).starts_with("MZ") || module.sections.empty()) {
    return {};
  }
  const auto size = field<uint32_t>(module.file, uint64_t{field<uint32_t>(module.file, 0x3c)} + 24 + 60);
  return head(module.file, std::min(size, module.sections.front().range.begin));
}

uint32_t size_of_image(const Module& image) {
  return static_cast<uint32_t>(align_up(image.sections.back().range.end, kPage));
}

}  // namespace unspool
