#include "decode/tables/cxx_handler_data.h"

#include "decode/tables/cxx_tables.h"

namespace unspool {
namespace {

constexpr uint32_t kFirstCxx3Magic = 0x19930520;
constexpr uint32_t kLastCxx3Magic = 0x19930522;
constexpr std::string_view kParentFrameSlot = "the address of the parent's frame";

uint32_t cxx3_magic(Bytes info) {
  return field<uint32_t>(info, 0) & 0x1fffffffU;
}

class Cxx3Reader {
 public:
  Cxx3Reader(const Module& module, const Link& primary)
      : module_(module), primary_(primary), tables_(module, primary, HandlerData::kCxx3) {}

  HandlerData read() && {
    constexpr size_t kInfoSize = 40;
    constexpr uint32_t kOnlySynchronous = 1;
    const Bytes info = head(module_.bytes_at(tables_.info()), kInfoSize);
    HandlerData& data = tables_.data();
    data.sources.push_back(info);
    if (!has_cxx3_magic(module_, primary_) || info.size() < kInfoSize - 8) {
      tables_.malformed("there is no FuncInfo at {:#x}", tables_.info());
      return std::move(tables_).finish();
    }
    data.takes_faults =
        cxx3_magic(info) != kLastCxx3Magic || (field<uint32_t>(info, 36) & kOnlySynchronous) == 0;
    for_each_row(info, 4, 8, [this](Bytes row) {
      const auto funclet = field<Rva>(row, 4);
      tables_.add_state(field<int32_t>(row, 0), funclet != 0 ? std::optional(funclet) : std::nullopt);
    });
    for_each_row(info, 12, 20, [this](Bytes row) { read_try(row); });
    tables_.start_addresses(true);
    for_each_row(info, 20, 8,
                 [this](Bytes row) { tables_.add_address(field<Rva>(row, 0), field<int32_t>(row, 4)); });
    if (!data.catch_funclets.empty()) {
      data.slots.push_back({.name = "the handler's own state",
                            .offset = field<int32_t>(info, 28),
                            .size = 8,
                            .is_unwind_help = true});
    }
    // A catch funclet has the same data as its parent.
    data.is_for_funclet = std::ranges::count(data.catch_funclets, primary_.entry.begin) > 0;
    return std::move(tables_).finish();
  }

 private:
  /// The count and the address of the array are at `offset` of `owner`.
  template <class Visit>
  void for_each_row(Bytes owner, size_t offset, size_t row_size, Visit visit) {
    const auto count = field<uint32_t>(owner, offset);
    const auto rva = field<Rva>(owner, offset + 4);
    const std::optional<Bytes> array = slice(module_.bytes_at(rva), 0, count * row_size);
    if (!array) {
      tables_.malformed("there is no room for the rows of the table at {:#x}", rva);
      return;
    }
    tables_.data().sources.push_back(*array);
    for (size_t row = 0; row < count && tables_.take_row(); ++row) {
      visit(array->subspan(row * row_size, row_size));
    }
  }

  void read_try(Bytes block) {
    tables_.add_try(field<int32_t>(block, 0), field<int32_t>(block, 4), field<int32_t>(block, 8));
    for_each_row(block, 12, 20, [this](Bytes row) {
      const auto funclet = field<Rva>(row, 12);
      tables_.add_catch({field<Rva>(row, 4), field<int32_t>(row, 8), funclet});
      tables_.data().slots.push_back({kParentFrameSlot, field<int32_t>(row, 16), 8, false, funclet});
    });
  }

  const Module& module_;
  const Link& primary_;
  CxxTables tables_;
};

class Cxx4Reader {
 public:
  Cxx4Reader(const Module& module, const Link& primary)
      : module_(module), begin_(primary.entry.begin), tables_(module, primary, HandlerData::kCxx4) {}

  HandlerData read() && {
    enum : uint8_t {
      kIsCatch = 1,
      kSeparated = 2,
      kHasBbt = 4,
      kHasUnwindMap = 8,
      kHasTryMap = 0x10,
      kOnlySynchronous = 0x20,
      kReserved = 0x80,
    };
    Reader header(module_.bytes_at(tables_.info()));
    const auto flags = header.read<uint8_t>();
    if (!header.ok() || (flags & kReserved) != 0) {
      tables_.malformed("there is no FuncInfo at {:#x}", tables_.info());
      return std::move(tables_).finish();
    }
    HandlerData& data = tables_.data();
    data.takes_faults = (flags & kOnlySynchronous) == 0;
    data.is_for_funclet = (flags & kIsCatch) != 0;
    if ((flags & kHasBbt) != 0) {
      number(header);
    }
    if ((flags & kHasUnwindMap) != 0) {
      for_each_row(header, [this](Reader& row) { read_state(row); });
    }
    if ((flags & kHasTryMap) != 0) {
      for_each_row(header, [this](Reader& row) { read_try(row); });
    }
    if ((flags & kSeparated) != 0) {
      for_each_row(header, [this](Reader& row) { read_addresses(row, row.read<Rva>()); });
    } else {
      read_addresses(header, begin_);
    }
    if (data.is_for_funclet) {
      data.slots.push_back({kParentFrameSlot, number(header), 8, false, begin_});
    }
    finish(header, tables_.info());
    return std::move(tables_).finish();
  }

 private:
  /// The trailing one bits of the first byte count the bytes that follow it.
  static uint32_t number(Reader& reader) {
    const auto first = reader.read<uint8_t>();
    const auto extra = static_cast<unsigned>(std::countr_one(first));
    if (extra >= 4) {
      return reader.read<uint32_t>();
    }
    uint32_t bits = first;
    for (unsigned byte = 1; byte <= extra; ++byte) {
      bits |= uint32_t{reader.read<uint8_t>()} << (8 * byte);
    }
    return bits >> (extra + 1);
  }

  void finish(const Reader& reader, Rva rva) {
    tables_.data().sources.push_back(reader.consumed());
    if (!reader.ok()) {
      tables_.malformed("there is no room for the table at {:#x}", rva);
    }
  }

  /// `owner` gives the address of the table, which starts with a count.
  template <class Visit>
  void for_each_row(Reader& owner, Visit visit) {
    const auto rva = owner.read<Rva>();
    Reader table(module_.bytes_at(rva));
    for (uint32_t rows = number(table); rows > 0 && table.ok() && tables_.take_row(); --rows) {
      visit(table);
    }
    finish(table, rva);
  }

  void read_state(Reader& row) {
    enum : uint8_t { kNothing, kObject, kPointer, kFunclet };
    const auto start = static_cast<int64_t>(row.consumed().size());
    state_starts_.push_back(start);
    const uint32_t word = number(row);
    const uint32_t kind = word & 3U;
    tables_.add_state(state_at(start - (word >> 2U)),
                      kind != kNothing ? std::optional(row.read<Rva>()) : std::nullopt);
    if (kind == kObject || kind == kPointer) {
      const uint8_t size = kind == kPointer ? 8 : 1;
      tables_.data().slots.push_back({"an object to destroy", number(row), size, true});
    }
  }

  /// A state is named by where its row starts. In the middle of a row, the result is none that exists.
  int64_t state_at(int64_t offset) const {
    if (offset < state_starts_.front()) {
      return CxxTables::kNoState;
    }
    const auto found = std::ranges::lower_bound(state_starts_, offset);
    return *found == offset ? found - state_starts_.begin() : std::ssize(state_starts_);
  }

  void read_try(Reader& row) {
    const uint32_t low = number(row);
    const uint32_t high = number(row);
    tables_.add_try(low, high, number(row));
    for_each_row(row, [this](Reader& block) { read_catch(block); });
  }

  void read_catch(Reader& row) {
    enum : uint8_t { kHasQualifiers = 1, kHasType = 2, kHasObject = 4, kContinuationsAreRvas = 8 };
    const auto flags = row.read<uint8_t>();
    if ((flags & kHasQualifiers) != 0) {
      number(row);
    }
    CxxTables::Catch block;
    block.type = (flags & kHasType) != 0 ? row.read<Rva>() : 0;
    block.object = (flags & kHasObject) != 0 ? number(row) : 0;
    block.funclet = row.read<Rva>();
    tables_.add_catch(block);
    for (unsigned count = (flags >> 4U) & 3U; count > 0; --count) {
      const Rva rva = (flags & kContinuationsAreRvas) != 0 ? row.read<Rva>() : begin_ + number(row);
      if (module_.is_code(rva)) {
        tables_.data().continuations.push_back(rva);
      } else {
        tables_.data().add_flaw(HandlerData::Flaw::kTarget, "a catch continues at {:#x}, which is not code",
                                rva);
      }
    }
  }

  void read_addresses(Reader& owner, Rva rva) {
    tables_.start_addresses(rva == begin_);
    for_each_row(owner, [&](Reader& row) {
      rva += number(row);
      tables_.add_address(rva, int64_t{number(row)} - 1);
    });
  }

  const Module& module_;
  Rva begin_;
  CxxTables tables_;
  std::vector<int64_t> state_starts_;
};

}  // namespace

bool has_cxx3_magic(const Module& module, const Link& primary) {
  const auto info = field<Rva>(module.bytes_at(primary.info.handler_data()), 0);
  const uint32_t magic = cxx3_magic(module.bytes_at(info));
  return magic >= kFirstCxx3Magic && magic <= kLastCxx3Magic;
}

HandlerData read_cxx3_data(const Module& module, const Link& primary) {
  return Cxx3Reader(module, primary).read();
}

HandlerData read_cxx4_data(const Module& module, const Link& primary) {
  return Cxx4Reader(module, primary).read();
}

}  // namespace unspool
