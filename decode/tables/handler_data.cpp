#include "decode/tables/handler_data.h"

#include "decode/tables/cxx_handler_data.h"
#include "decode/tables/lsda.h"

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

void add_scope(const Module& module, Reader& reader, HandlerData& data) {
  using Flaw = HandlerData::Flaw;
  constexpr uint32_t kAlwaysHandle = 1;
  const auto range = reader.read<Range>();
  const auto funclet = reader.read<Rva>();
  const auto target = reader.read<Rva>();
  if (!module.is_code(range.begin)) {
    data.add_flaw(Flaw::kOutside, "a range begins at {:#x}, which is not code", range.begin);
  } else if (range.end < range.begin) {
    data.add_flaw(Flaw::kOrder, "the range that begins at {:#x} ends before that", range.begin);
  }
  if (target != 0 && !module.is_code(target)) {
    data.add_flaw(Flaw::kTarget, "the __except block at {:#x} is not code", target);
  }
  // A __finally block is called whatever its address is.
  if (funclet != kAlwaysHandle || target == 0) {
    data.add_funclet(module, funclet, data.funclets);
  }
  data.guards.push_back({range, target});
  data.rows.push_back({range, (uint64_t{funclet} << 32U) | target, target,
                       target != 0 ? kFlagExceptionHandler : kFlagTerminationHandler});
}

HandlerData read_scope_table(const Module& module, const Link& primary) {
  constexpr size_t kRowSize = 16;
  HandlerData data{.format = HandlerData::kScopeTable, .takes_faults = true};
  Reader reader(module.bytes_at(primary.info.handler_data()));
  const auto count = reader.read<uint32_t>();
  if (!reader.ok() || count > std::min(reader.rest().size() / kRowSize, kMostHandlerRows)) {
    data.add_flaw(HandlerData::Flaw::kMalformed, "there is no room for a scope table of {} rows", count);
  }
  // What follows a bad row is likely to be no row at all.
  for (uint32_t row = 0; row < count && data.flaws.empty(); ++row) {
    add_scope(module, reader, data);
  }
  data.sources.push_back(reader.consumed());
  return data;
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
        data.guards.size() > kMostHandlerRows ||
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

/// It follows the data that the record holds itself, which is the first source.
void read_cookie(const Module& module, const Link& primary, HandlerData& data) {
  constexpr int32_t kIsAligned = 4;
  constexpr int32_t kFlagBits = 7;
  data.sources.resize(std::max<size_t>(data.sources.size(), 1));
  Reader reader(module.bytes_at(primary.info.handler_data()));
  reader.skip(data.sources.front().size());
  const auto word = reader.read<int32_t>();
  HandlerData::Cookie cookie{word & ~kFlagBits, static_cast<uint8_t>(word & kFlagAnyHandler)};
  const bool is_aligned = (word & kIsAligned) != 0;
  if (is_aligned) {
    cookie.base = reader.read<int32_t>();
    cookie.alignment = reader.read<uint32_t>();
  }
  data.sources.front() = reader.consumed();
  if (!reader.ok()) {
    data.add_flaw(HandlerData::Flaw::kMalformed, "the data at {:#x} ends before the cookie's place is given",
                  primary.info.handler_data());
  } else if (is_aligned && !std::has_single_bit(cookie.alignment)) {
    data.add_flaw(HandlerData::Flaw::kMalformed, "the cookie's alignment, {:#x}, is no power of two",
                  cookie.alignment);
  } else {
    data.cookie = cookie;
  }
}

/// Whether all its addresses are such that the format may be believed.
bool is_plausible(const HandlerData& data) {
  using Flaw = HandlerData::Flaw;
  const bool is_cut_short = data.format == HandlerData::kScopeTable && !data.flaws.empty();
  return !is_cut_short && !data.has_flaw(Flaw::kMalformed) && !data.has_flaw(Flaw::kOutside) &&
         !data.has_flaw(Flaw::kTarget);
}

/// From the strictest signature to the loosest.
HandlerData recognise(const Module& module, const Link& primary) {
  if (has_cxx3_magic(module, primary)) {
    return read_cxx3_data(module, primary);
  }
  const auto is_own = [&](const HandlerData::Row& row) {
    return in_function(module, primary, row.range.begin);
  };
  if (HandlerData scopes = read_scope_table(module, primary);
      is_plausible(scopes) && std::ranges::any_of(scopes.rows, is_own)) {
    return scopes;
  }
  if (std::optional<HandlerData> pascal = read_pascal_scopes(module, primary)) {
    return std::move(*pascal);
  }
  HandlerData lsda = read_lsda(module, primary);
  if (is_plausible(lsda)) {
    return lsda;
  }
  // FH4 has no signature. OpenSSL's handlers are given labels in the function, whose code may pass for a
  // header.
  const bool names_label =
      module.find_entry(field<Rva>(module.bytes_at(primary.info.handler_data()), 0)) != nullptr;
  if (names_label) {
    return lsda;
  }
  HandlerData cxx4 = read_cxx4_data(module, primary);
  return is_plausible(cxx4) ? std::move(cxx4) : std::move(lsda);
}

std::optional<HandlerLayout> layout_of_name(std::string_view name) {
  using enum HandlerData::Format;
  constexpr auto kKnown = std::to_array<std::pair<std::string_view, HandlerLayout>>({
      {"__C_specific_handler", {kScopeTable}},
      {"__C_specific_handler_noexcept", {kScopeTable}},
      {"__CxxFrameHandler3", {kCxx3}},
      {"__CxxFrameHandler4", {kCxx4}},
      {"__GSHandlerCheck", {kUnknown, true}},
      {"__GSHandlerCheck_SEH", {kScopeTable, true}},
      {"__GSHandlerCheck_EH", {kCxx3, true}},
      {"__GSHandlerCheck_EH4", {kCxx4, true}},
      {"__gcc_personality_seh0", {kLsda}},
      {"__gxx_personality_seh0", {kLsda}},
      {"__gnat_personality_seh0", {kLsda}},
      {"__gnu_objc_personality_seh0", {kLsda}},
      {"__FPC_specific_handler", {kPascal}},
  });
  const auto* known = std::ranges::find(kKnown, name, [](const auto& pair) { return pair.first; });
  return known != kKnown.end() ? std::optional(known->second) : std::nullopt;
}

/// The target of `jmp rel32`, or the slot of `jmp [rip+x]`.
std::optional<Rva> thunk_target(const Module& module, Rva rva) {
  const Bytes code = module.is_code(rva) ? module.bytes_at(rva) : Bytes();
  if (field<uint8_t>(code, 0) == 0xe9) {
    return rva + 5 + field<Rva>(code, 1);
  }
  return field<uint16_t>(code, 0) == 0x25ff ? std::optional(rva + 6 + field<Rva>(code, 2)) : std::nullopt;
}

/// An incremental link puts its own thunk ahead of the import's.
using RoutineNames = std::array<std::string_view, 3>;

/// The names of a routine and of what it jumps to. Some may be empty.
RoutineNames names_of(const Module& module, Rva routine) {
  RoutineNames names;
  std::optional<Rva> rva = routine;
  for (size_t count = 0; rva && count < names.size(); ++count) {
    const Import* import = module.import_at(*rva);
    names[count] = import != nullptr ? std::string_view(import->name) : module.name_at(*rva);
    rva = thunk_target(module, *rva);
  }
  return names;
}

}  // namespace

void HandlerData::add_flaw(Flaw::Kind kind, std::string_view text, int64_t value) {
  if (!has_flaw(kind)) {
    flaws.push_back({kind, text, value});
  }
}

void HandlerData::add_funclet(const Module& module, Rva rva, std::vector<Rva>& list) {
  if (module.is_code(rva)) {
    list.push_back(rva);
  } else if (!is_callable(module, rva)) {
    add_flaw(Flaw::kTarget, "the funclet at {:#x} is not code", rva);
  }
}

std::string_view format_name(HandlerData::Format format) {
  constexpr std::array<std::string_view, 6> kNames = {"unknown", "C scope table", "C++ FH3",
                                                      "C++ FH4", "GCC LSDA",      "Pascal scope table"};
  return kNames[format];
}

bool is_callable(const Module& module, Rva rva) {
  if (module.is_code(rva)) {
    return true;
  }
  const Import* import = module.import_at(rva);
  return import != nullptr && module.bytes_at(rva).empty() && !import->name.starts_with("__imp_");
}

std::optional<HandlerLayout> layout_by_name(const Module& module, Rva routine) {
  for (const std::string_view name : names_of(module, routine)) {
    if (const auto layout = layout_of_name(name)) {
      return layout;
    }
  }
  return std::nullopt;
}

bool is_custom_handler(const Module& module, Rva routine) {
  const auto is_kin = [](std::string_view name) {
    constexpr std::array<std::string_view, 4> kFamilies = {"personality", "C_specific_handler",
                                                           "CxxFrameHandler", "GSHandlerCheck"};
    return std::ranges::any_of(kFamilies,
                               [&](auto part) { return name.find(part) != std::string_view::npos; });
  };
  // Cases and disassemblers make up such names for what has none.
  const auto is_real = [](std::string_view name) { return !name.empty() && !name.starts_with("sub_"); };
  const RoutineNames names = names_of(module, routine);
  return std::ranges::any_of(names, is_real) && std::ranges::none_of(names, is_kin);
}

HandlerData read_handler_data(const Module& module, const Link& primary, HandlerLayout layout) {
  HandlerData data;
  switch (layout.format) {
    case HandlerData::kScopeTable:
      data = read_scope_table(module, primary);
      break;
    case HandlerData::kCxx3:
      data = read_cxx3_data(module, primary);
      break;
    case HandlerData::kCxx4:
      data = read_cxx4_data(module, primary);
      break;
    case HandlerData::kLsda:
      data = read_lsda(module, primary);
      break;
    case HandlerData::kPascal:
      data = read_pascal_scopes(module, primary).value_or(HandlerData{});
      break;
    case HandlerData::kUnknown:
      break;
  }
  if (layout.has_cookie && is_plausible(data)) {
    read_cookie(module, primary, data);
  }
  return data;
}

HandlerData read_handler_data(const Module& module, const Link& primary) {
  if (!primary.info.has_handler()) {
    return {};
  }
  const std::optional<HandlerLayout> layout = layout_by_name(module, primary.info.handler);
  HandlerData data = layout ? read_handler_data(module, primary, *layout) : recognise(module, primary);
  const bool is_readable = data.format == HandlerData::kScopeTable
                               ? data.flaws.empty()
                               : !data.has_flaw(HandlerData::Flaw::kMalformed);
  if (is_readable) {
    return data;
  }
  return layout ? HandlerData{.sources = std::move(data.sources)} : HandlerData{};
}

}  // namespace unspool
