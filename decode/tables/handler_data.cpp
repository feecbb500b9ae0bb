#include "decode/tables/handler_data.h"

#include "decode/tables/cxx_handler_data.h"

namespace unspool {
namespace {

/// Whether `rva` is code of the function: in its primary entry or in a fragment chained to it.
bool in_function(const Module& module, const Link& primary, Rva rva) {
  if (primary.entry.range().contains(rva)) {
    return true;
  }
  const RuntimeFunction* entry = module.find_entry(rva);
  if (entry == nullptr) {
    return false;
  }
  const UnwindResult<Link> other = primary_link(module, *entry);
  return other && other->entry.begin == primary.entry.begin;
}

std::optional<HandlerData> read_scope_table(const Module& module, const Link& primary) {
  constexpr uint32_t kAlwaysHandle = 1;
  constexpr size_t kRowSize = 16;
  Reader reader(module.bytes_at(primary.info.handler_data()));
  const auto count = reader.read<uint32_t>();
  if (count == 0 || count > reader.rest().size() / kRowSize) {
    return std::nullopt;
  }
  HandlerData data;
  data.format = HandlerData::kScopeTable;
  bool covers_function = false;
  for (uint32_t row = 0; row < count; ++row) {
    const auto range = reader.read<Range>();
    const auto funclet = reader.read<Rva>();
    const auto target = reader.read<Rva>();
    const bool callable = module.is_code(funclet) || module.import_at(funclet) != nullptr;
    if (!module.is_code(range.begin) || range.end < range.begin || (target != 0 && !module.is_code(target)) ||
        (funclet != kAlwaysHandle && !callable)) {
      return std::nullopt;
    }
    covers_function = covers_function || in_function(module, primary, range.begin);
    data.guards.push_back({range, target});
    if (module.is_code(funclet)) {
      data.funclets.push_back(funclet);
    }
  }
  data.sources.push_back(reader.consumed());
  return covers_function ? std::optional(data) : std::nullopt;
}

/// The `on` clauses of a Pascal `except`: a count, and then pairs of a class and a block.
bool read_pascal_clauses(const Module& module, Rva list, Range range, HandlerData& data) {
  constexpr uint32_t kMostClauses = 256;
  Reader reader(module.bytes_at(list));
  const auto count = reader.read<uint32_t>();
  for (uint32_t clause = 0; clause < count; ++clause) {
    reader.skip(sizeof(Rva));
    data.guards.push_back({range, reader.read<Rva>()});
    if (count > kMostClauses || !reader.ok() || !module.is_code(data.guards.back().landing_pad)) {
      return false;
    }
  }
  data.sources.push_back(reader.consumed());
  return count != 0;
}

/// A count, and then rows of a kind, a range and a handler.
std::optional<HandlerData> read_pascal_scopes(const Module& module, const Link& primary) {
  enum : uint32_t { kFinally, kCatchAll, kImplicit };
  constexpr size_t kRowSize = 16;
  constexpr size_t kMostGuards = size_t{1} << 16U;
  Reader reader(module.bytes_at(primary.info.handler_data()));
  const auto count = reader.read<uint32_t>();
  if (count == 0 || count > reader.rest().size() / kRowSize) {
    return std::nullopt;
  }
  HandlerData data;
  data.format = HandlerData::kPascal;
  for (uint32_t row = 0; row < count; ++row) {
    const auto kind = reader.read<uint32_t>();
    const auto range = reader.read<Range>();
    const auto handler = reader.read<Rva>();
    if (!in_function(module, primary, range.begin) || range.end < range.begin || !module.is_code(handler) ||
        data.guards.size() > kMostGuards ||
        (kind > kImplicit && !read_pascal_clauses(module, kind, range, data))) {
      return std::nullopt;
    }
    if (kind <= kImplicit) {
      // The block that catches starts where the guarded code ends.
      data.guards.push_back({range, kind == kFinally ? 0 : range.end});
    }
    if (kind == kFinally || kind == kImplicit) {
      data.funclets.push_back(handler);
    }
  }
  data.sources.push_back(reader.consumed());
  return data;
}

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

/// In an object, clang's table size runs to the end of the last table in the section, so only a `strict`
/// reading demands that every row lie in the function.
std::optional<HandlerData> read_lsda(const Module& module, const Link& primary, bool strict) {
  constexpr uint8_t kOmitted = 0xff;
  constexpr uint8_t kUleb128 = 1;
  constexpr uint8_t kUdata4 = 3;
  Reader header(module.bytes_at(primary.info.handler_data()));
  if (header.read<uint8_t>() != kOmitted) {
    return std::nullopt;
  }
  if (header.read<uint8_t>() != kOmitted) {
    read_uleb128(header);  // The offset of the type table.
  }
  const auto encoding = header.read<uint8_t>();
  const uint64_t size = read_uleb128(header);
  if (!header.ok() || (encoding != kUleb128 && encoding != kUdata4) || size > header.rest().size()) {
    return std::nullopt;
  }
  HandlerData data;
  data.format = HandlerData::kLsda;
  Reader rows(header.rest().first(size));
  const auto read_offset = [&] { return encoding == kUleb128 ? read_uleb128(rows) : rows.read<uint32_t>(); };
  const Range function = primary.entry.range();
  while (!rows.rest().empty()) {
    const uint64_t start = read_offset();
    const uint64_t length = read_offset();
    const uint64_t pad = read_offset();
    read_uleb128(rows);  // The action.
    if (!rows.ok() || start > function.size() || length > UINT32_MAX) {
      if (strict) {
        return std::nullopt;
      }
      break;
    }
    if (pad != 0 && pad < function.size()) {
      // The personality routine looks up the return address less one.
      const Rva begin = function.begin + static_cast<Rva>(start) + 1;
      data.guards.push_back(
          {{begin, begin + static_cast<Rva>(length)}, function.begin + static_cast<Rva>(pad)});
    }
  }
  header.skip(size);
  data.sources.push_back(header.consumed());
  return data;
}

}  // namespace

std::string_view format_name(HandlerData::Format format) {
  constexpr std::array<std::string_view, 6> kNames = {"unknown", "C scope table", "C++ FH3",
                                                      "C++ FH4", "GCC LSDA",      "Pascal scope table"};
  return kNames[format];
}

HandlerData read_handler_data(const Module& module, const Link& primary) {
  if (!primary.info.has_handler()) {
    return {};
  }
  // From the strictest signature to the loosest.
  std::optional<HandlerData> data = read_cxx3_data(module, primary);
  data = data ? std::move(data) : read_scope_table(module, primary);
  data = data ? std::move(data) : read_pascal_scopes(module, primary);
  data = data ? std::move(data) : read_lsda(module, primary, true);
  data = data ? std::move(data) : read_cxx4_data(module, primary);
  data = data ? std::move(data) : read_lsda(module, primary, false);
  return std::move(data).value_or(HandlerData{});
}

}  // namespace unspool
