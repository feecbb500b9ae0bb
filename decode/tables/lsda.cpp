#include "decode/tables/lsda.h"

namespace unspool {
namespace {

uint64_t read_uleb128(Reader& reader) {
  uint64_t value = 0;
  for (unsigned shift = 0; shift < 64; shift += 7) {
    const auto byte = reader.read<uint8_t>();
    value |= uint64_t{byte & 0x7fU} << shift;
    if ((byte & 0x80U) == 0) {
      break;
    }
  }
  return value;
}

int64_t read_sleb128(Reader& reader) {
  const size_t before = reader.consumed().size();
  const uint64_t value = read_uleb128(reader);
  const size_t unused = 64 - std::clamp<size_t>(7 * (reader.consumed().size() - before), 1, 64);
  return static_cast<int64_t>(value << unused) >> unused;
}

class LsdaReader {
 public:
  LsdaReader(const Module& module, const Link& primary)
      : module_(module),
        rva_(primary.info.handler_data()),
        bytes_(module.bytes_at(rva_)),
        function_(primary.entry.range()) {}

  HandlerData read() && {
    if (read_header()) {
      read_rows();
    }
    data_.sources.push_back(head(bytes_, size_));
    return std::move(data_);
  }

 private:
  using Flaw = HandlerData::Flaw;
  static constexpr uint8_t kOmitted = 0xff;
  static constexpr uint8_t kUleb128 = 1;
  static constexpr uint8_t kUdata4 = 3;

  bool read_header() {
    Reader header(bytes_);
    const auto base_encoding = header.read<uint8_t>();
    type_encoding_ = header.read<uint8_t>();
    if (type_encoding_ != kOmitted) {
      const uint64_t distance = std::min<uint64_t>(read_uleb128(header), UINT32_MAX);
      types_end_ = header.consumed().size() + distance;
    }
    encoding_ = header.read<uint8_t>();
    const uint64_t size = read_uleb128(header);
    size_ = header.consumed().size();
    if (!header.ok() || base_encoding != kOmitted || (encoding_ != kUleb128 && encoding_ != kUdata4)) {
      data_.add_flaw(Flaw::kMalformed, "the data at {:#x} has no header of a call-site table", rva_);
      return false;
    }
    if (size > header.rest().size()) {
      data_.add_flaw(Flaw::kMalformed, "there is no room for the call sites of the table at {:#x}", rva_);
      return false;
    }
    call_sites_ = header.rest().first(size);
    actions_ = size_ += size;
    // The call sites still say where control goes. Cases of earlier releases hold nothing else.
    if (types_end_ && (*types_end_ < actions_ || *types_end_ > bytes_.size())) {
      data_.add_flaw(Flaw::kState, "the types of the table at {:#x} do not follow its call sites", rva_);
    } else {
      size_ = types_end_.value_or(size_);
    }
    return true;
  }

  void read_rows() {
    Reader rows(call_sites_);
    const auto read_offset = [&] {
      return encoding_ == kUleb128 ? read_uleb128(rows) : rows.read<uint32_t>();
    };
    while (!rows.rest().empty()) {
      const uint64_t start = read_offset();
      const uint64_t length = read_offset();
      const uint64_t pad = read_offset();
      const uint64_t action = read_uleb128(rows);
      if (!rows.ok() || data_.rows.size() == kMostHandlerRows) {
        data_.add_flaw(Flaw::kMalformed, "the call sites of the table at {:#x} do not end with a row", rva_);
        return;
      }
      if (start > function_.size() || length > UINT32_MAX - function_.end) {
        data_.add_flaw(Flaw::kOutside, "the call site at offset {:#x} is not inside the function",
                       static_cast<int64_t>(start & INT64_MAX));
        return;
      }
      const Rva begin = function_.begin + static_cast<Rva>(start);
      add_row({begin, begin + static_cast<Rva>(length)}, pad, action);
    }
  }

  void add_row(Range range, uint64_t pad, uint64_t action) {
    // The personality routine gives up at the first row that begins after the call.
    if (!data_.rows.empty() && range.begin < data_.rows.back().range.end) {
      data_.add_flaw(Flaw::kOrder, "the call site at {:#x} begins before the one ahead of it ends",
                     range.begin);
    }
    HandlerData::Row row{.range = range};
    if (pad != 0 && pad >= function_.size()) {
      data_.add_flaw(Flaw::kTarget, "the landing pad for {:#x} is not inside the function", range.begin);
      // An exception goes there all the same.
      if (pad <= UINT32_MAX - function_.begin) {
        data_.guards.push_back({{range.begin + 1, range.end + 1}, function_.begin + static_cast<Rva>(pad)});
      }
    } else if (pad != 0) {
      row.landing_pad = function_.begin + static_cast<Rva>(pad);
      row.action = (action << 32U) | pad;
      row.passes = action != 0 ? kFlagAnyHandler : kFlagTerminationHandler;
      // The personality routine looks up the return address less one.
      data_.guards.push_back({{range.begin + 1, range.end + 1}, row.landing_pad});
      if (action != 0 && !data_.has_flaw(Flaw::kState)) {
        if (const std::optional<std::string_view> flaw = follow_actions(action - 1)) {
          data_.add_flaw(Flaw::kState, *flaw, range.begin);
        }
      }
    }
    data_.rows.push_back(row);
  }

  /// Each action is the number of a type, and the distance to the next action. Gives the text of a flaw.
  std::optional<std::string_view> follow_actions(uint64_t offset) {
    constexpr int64_t kSmallestType = 4;
    constexpr std::string_view kMissing =
        "the call site at {:#x} leads to an action or a type that does not exist";
    const Bytes table = tail(head(bytes_, types_end_.value_or(bytes_.size())), actions_);
    // No list is longer than its table, unless it is a ring.
    const size_t most_steps = std::min(table.size(), kMostHandlerRows);
    for (size_t step = 0; step <= most_steps; ++step) {
      // Many rows may share one long list. What is left of it is taken on trust.
      if (++steps_ > 16 * kMostHandlerRows) {
        return std::nullopt;
      }
      Reader action(tail(table, offset));
      const int64_t type = read_sleb128(action);
      const uint64_t link = offset + action.consumed().size();
      const int64_t distance = read_sleb128(action);
      const int64_t types = types_end_ ? static_cast<int64_t>(action.rest().size()) / kSmallestType : 0;
      if (!action.ok() || type > types || (type < 0 && !types_end_)) {
        return kMissing;
      }
      if (type > 0 && is_outside_module(*types_end_ - static_cast<size_t>(type * kSmallestType))) {
        return "the call site at {:#x} leads to a type that lies outside the image";
      }
      size_ = std::max<size_t>(size_, actions_ + offset + action.consumed().size());
      if (distance == 0) {
        return std::nullopt;
      }
      offset = link + static_cast<uint64_t>(distance);
    }
    return "the call site at {:#x} leads to a chain of actions that loops";
  }

  /// Whether the entry of the type table at `offset` points to nothing. Zero catches everything.
  bool is_outside_module(size_t offset) const {
    constexpr uint8_t kIndirect = 0x80;
    constexpr uint8_t kRelativeSdata4 = 0x1b;
    // A case leaves out the types, which lay somewhere near what it holds.
    constexpr Rva kFarthestType = 64 << 20;
    const auto distance = field<Rva>(bytes_, offset);
    if ((type_encoding_ | kIndirect) != (kRelativeSdata4 | kIndirect) || distance == 0) {
      return false;
    }
    const Rva type = rva_ + static_cast<Rva>(offset) + distance;
    return module_.section_at(type) == nullptr && module_.import_at(type) == nullptr &&
           (module_.table_rva != 0 || type > uint64_t{module_.sections.back().range.end} + kFarthestType);
  }

  const Module& module_;
  Rva rva_;
  Bytes bytes_;
  Range function_;
  HandlerData data_{.format = HandlerData::kLsda};
  uint8_t encoding_ = 0;
  uint8_t type_encoding_ = kOmitted;
  Bytes call_sites_;
  // Offsets into `bytes_`.
  size_t actions_ = 0;
  std::optional<size_t> types_end_;
  size_t size_ = 0;
  size_t steps_ = 0;
};

}  // namespace

HandlerData read_lsda(const Module& module, const Link& primary) {
  return LsdaReader(module, primary).read();
}

}  // namespace unspool
