#include "decode/tables/cxx_handler_data.h"

namespace unspool {
namespace {

/// Try blocks may share one list of catches, so the size of the data does not bound the total.
constexpr size_t kMostCatches = size_t{1} << 16U;

/// Both formats start with the address of their real header.
Bytes pointer_to_info(const Module& module, const Link& primary) {
  return head(module.bytes_at(primary.info.handler_data()), sizeof(Rva));
}

Bytes function_info(const Module& module, const Link& primary) {
  return module.bytes_at(field<Rva>(pointer_to_info(module, primary), 0));
}

void add_code(const Module& module, Rva rva, std::vector<Rva>& addresses) {
  if (module.is_code(rva)) {
    addresses.push_back(rva);
  }
}

/// Turns rows of "from here on the state is N" into the ranges that have a state.
class StateRanges {
 public:
  explicit StateRanges(HandlerData& data) : data_(data) {}

  void change(Rva at, bool has_state) {
    if (open_ && at > start_) {
      data_.guards.push_back({{start_, at}, 0});
    }
    start_ = at;
    open_ = has_state;
  }

 private:
  HandlerData& data_;
  Rva start_ = 0;
  bool open_ = false;
};

/// The rows of an FH3 array, from the count and the address at `offset` of `owner`.
std::vector<Bytes> cxx3_rows(const Module& module, Bytes owner, size_t offset, size_t row_size,
                             HandlerData& data) {
  const Bytes array = module.bytes_at(field<Rva>(owner, offset + 4));
  const size_t count = std::min<size_t>(field<uint32_t>(owner, offset), array.size() / row_size);
  data.sources.push_back(array.first(count * row_size));
  std::vector<Bytes> rows;
  rows.reserve(count);
  for (size_t row = 0; row < count; ++row) {
    rows.push_back(array.subspan(row * row_size, row_size));
  }
  return rows;
}

class Cxx4Reader {
 public:
  Cxx4Reader(const Module& module, const Link& primary) : module_(module), function_(primary.entry.range()) {
    data_.format = HandlerData::kCxx4;
    data_.sources.push_back(pointer_to_info(module, primary));
  }

  std::optional<HandlerData> read(Reader header) && {
    enum : uint8_t { kSeparated = 2, kHasBbt = 4, kHasUnwindMap = 8, kHasTryMap = 0x10, kReserved = 0x80 };
    const auto flags = header.read<uint8_t>();
    if ((flags & kHasBbt) != 0) {
      number(header);
    }
    bool valid = (flags & kReserved) == 0;
    valid = valid && ((flags & kHasUnwindMap) == 0 || read_unwind_map(follow(header)));
    valid = valid && ((flags & kHasTryMap) == 0 || read_try_map(follow(header)));
    if (valid && (flags & kSeparated) != 0) {
      valid = read_separated_maps(follow(header));
    } else if (valid) {
      valid = read_ip_map(follow(header), function_.begin);
    }
    return valid && finish(header) ? std::optional(std::move(data_)) : std::nullopt;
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

  Reader follow(Reader& reader) const { return Reader(module_.bytes_at(reader.read<Rva>())); }

  bool finish(const Reader& reader) {
    data_.sources.push_back(reader.consumed());
    return reader.ok();
  }

  bool read_funclet(Reader& reader, std::vector<Rva>& funclets) const {
    const auto rva = reader.read<Rva>();
    add_code(module_, rva, funclets);
    return module_.is_code(rva) || module_.import_at(rva) != nullptr;
  }

  bool read_unwind_map(Reader map) {
    enum : uint8_t { kNothing = 0, kFunclet = 3 };
    for (uint32_t rows = number(map); rows > 0 && map.ok(); --rows) {
      const uint32_t kind = number(map) & 3U;
      if (kind != kNothing && !read_funclet(map, data_.funclets)) {
        return false;
      }
      if (kind != kNothing && kind != kFunclet) {
        number(map);  // The frame offset of the object to destroy.
      }
    }
    return finish(map);
  }

  bool read_try_map(Reader map) {
    for (uint32_t rows = number(map); rows > 0 && map.ok(); --rows) {
      for (int state = 0; state < 3; ++state) {
        number(map);
      }
      Reader catches = follow(map);
      for (uint32_t count = number(catches); count > 0; --count) {
        if (!read_catch(catches) || ++catch_count_ > kMostCatches) {
          return false;
        }
      }
      finish(catches);
    }
    return finish(map);
  }

  bool read_catch(Reader& row) {
    enum : uint8_t { kHasQualifiers = 1, kHasType = 2, kHasObject = 4, kContinuationsAreRvas = 8 };
    const auto flags = row.read<uint8_t>();
    if ((flags & kHasQualifiers) != 0) {
      number(row);
    }
    row.skip((flags & kHasType) != 0 ? sizeof(Rva) : 0);
    if ((flags & kHasObject) != 0) {
      number(row);
    }
    const bool has_funclet = read_funclet(row, data_.catch_funclets);
    for (unsigned count = (flags >> 4U) & 3U; count > 0; --count) {
      const bool absolute = (flags & kContinuationsAreRvas) != 0;
      add_code(module_, absolute ? row.read<Rva>() : function_.begin + number(row), data_.continuations);
    }
    return has_funclet && row.ok();
  }

  bool read_separated_maps(Reader list) {
    for (uint32_t rows = number(list); rows > 0 && list.ok(); --rows) {
      const auto start = list.read<Rva>();
      const Reader map = follow(list);
      if (!module_.is_code(start)) {
        return false;
      }
      if (start == function_.begin) {
        return finish(list) && read_ip_map(map, start);
      }
    }
    return finish(list);
  }

  bool read_ip_map(Reader map, Rva at) {
    StateRanges ranges(data_);
    for (uint32_t rows = number(map); rows > 0 && map.ok(); --rows) {
      at += number(map);
      if (!module_.is_code(at) && at != function_.end) {
        return false;
      }
      ranges.change(at, number(map) != 0);
    }
    ranges.change(function_.end, false);
    return finish(map);
  }

  const Module& module_;
  Range function_;
  HandlerData data_;
  size_t catch_count_ = 0;
};

}  // namespace

std::optional<HandlerData> read_cxx3_data(const Module& module, const Link& primary) {
  const Bytes info = function_info(module, primary);
  const uint32_t magic = field<uint32_t>(info, 0) & 0x1fffffffU;
  if (magic < 0x19930520 || magic > 0x19930522) {
    return std::nullopt;
  }
  HandlerData data;
  data.format = HandlerData::kCxx3;
  constexpr size_t kInfoSize = 40;
  data.sources = {pointer_to_info(module, primary), head(info, kInfoSize)};
  for (const Bytes state : cxx3_rows(module, info, 4, 8, data)) {
    add_code(module, field<Rva>(state, 4), data.funclets);
  }
  size_t catch_count = 0;
  for (const Bytes try_block : cxx3_rows(module, info, 12, 20, data)) {
    for (const Bytes catch_block : cxx3_rows(module, try_block, 12, 20, data)) {
      add_code(module, field<Rva>(catch_block, 12), data.catch_funclets);
      if (++catch_count > kMostCatches) {
        return std::nullopt;
      }
    }
  }
  StateRanges ranges(data);
  for (const Bytes row : cxx3_rows(module, info, 20, 8, data)) {
    ranges.change(field<Rva>(row, 0), field<int32_t>(row, 4) >= 0);
  }
  ranges.change(primary.entry.end, false);
  return data;
}

std::optional<HandlerData> read_cxx4_data(const Module& module, const Link& primary) {
  return Cxx4Reader(module, primary).read(Reader(function_info(module, primary)));
}

}  // namespace unspool
