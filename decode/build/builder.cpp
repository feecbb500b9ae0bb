#include "decode/build/builder.h"

#include <fmt/format.h>

namespace unspool {
namespace {

constexpr uint64_t kImageBase = 0x180000000;
constexpr Rva kCodeStart = 0x1000;

/// Version 2 gives all epilogs of an entry one size: their pops, and one byte for the ending.
Result<std::vector<Operation>> list_epilogs(Range entry, const std::vector<Range>& epilogs) {
  std::vector<uint32_t> distances;
  for (const Range epilog : epilogs) {
    if (epilog.end < epilog.begin || epilog.size() != epilogs.front().size() || epilog.size() >= UINT8_MAX) {
      return fail("the epilogs of a version 2 entry must all be marked at both ends, and have one size");
    }
    if (entry.end - epilog.begin > 0xfff) {
      return fail("a version 2 epilog must start within 4095 bytes of the entry's end");
    }
    distances.push_back(entry.end - epilog.begin);
  }
  if (epilogs.empty()) {
    return std::vector<Operation>();
  }
  return epilog_operations(static_cast<uint8_t>(epilogs.front().size() + 1), std::move(distances));
}

}  // namespace

Rva Builder::here() const {
  return kCodeStart + static_cast<Rva>(code_.size());
}

uint64_t Builder::offset() const {
  return in_entry_ ? here() - entries_.back().range.begin : 0;
}

void Builder::note(const Result<void>& result) {
  if (!result && !error_) {
    const std::string_view name = module_.symbols.empty() ? "the code" : module_.symbols.back().name;
    error_ = Error{fmt::format("in {}: {}", name, result.error().message)};
  }
}

void Builder::proc(std::string name) {
  if (in_proc_) {
    note(fail("a procedure starts before endp"));
  }
  in_proc_ = true;
  module_.symbols.push_back({here(), SymbolKind::kFunction, module_.keep(std::move(name))});
}

Builder::Fragment Builder::proc_frame(std::string name, std::optional<Handler> handler, uint8_t version) {
  proc(std::move(name));
  if (version == 0 || version > 3) {
    note(fail("the version must be 1, 2 or 3"));
  }
  if (handler && (handler->flags == 0 || handler->flags > kFlagAnyHandler)) {
    note(fail("a handler needs the exception flag, the termination flag or both"));
  }
  return open({.version = version, .handler = std::move(handler)});
}

Builder::Fragment Builder::chain(Fragment parent) {
  if (parent.id >= entries_.size()) {
    note(fail("the parent is no fragment of this builder"));
    return open({});
  }
  const Entry& above = entries_[parent.id];
  return open({.prolog = Prolog(above.prolog.record()), .version = above.version, .parent = parent});
}

void Builder::indirect(Fragment target) {
  chain(target);
  entries_.back().is_indirect = true;
  endprolog();
}

Builder::Fragment Builder::open(Entry entry) {
  close();
  entry.range.begin = here();
  last_instruction_ = here();
  entries_.push_back(std::move(entry));
  in_entry_ = true;
  in_proc_ = true;
  return {static_cast<uint32_t>(entries_.size() - 1)};
}

void Builder::close() {
  if (in_entry_) {
    entries_.back().range.end = here();
    if (!entries_.back().prolog.has_ended() && !entries_.back().recorder.has_ended()) {
      note(fail("there is no .endprolog"));
    }
  }
  in_entry_ = false;
}

void Builder::endp() {
  if (!in_proc_) {
    note(fail("endp has no procedure to end"));
  }
  close();
  in_proc_ = false;
}

template <class Action>
void Builder::describe(std::string_view name, Action action) {
  note(in_entry_ ? action(entries_.back().prolog) : fail(fmt::format("{} is outside PROC FRAME", name)));
}

void Builder::record(v3::Step::Kind kind, unsigned reg, uint64_t operand) {
  Entry& entry = entries_.back();
  // In an epilog it is the IRETQ still to come that undoes a machine frame.
  const bool is_to_come = kind == v3::Step::kMachineFrame && entry.recorder.is_in_epilog();
  note(entry.recorder.add((is_to_come ? here() : last_instruction_) - entry.range.begin, kind, reg, operand));
}

void Builder::push2reg(Gpr first, Gpr second) {
  is_version_3() ? record(v3::Step::kPushPair, first, second) : note(fail(".push2reg needs version 3"));
}

void Builder::count_epilogs_from_start() {
  is_version_3() ? entries_.back().recorder.count_epilogs_from_start()
                 : note(fail("only version 3 can count epilogs from the start"));
}

void Builder::pushreg(Gpr reg) {
  if (is_version_3()) {
    return record(v3::Step::kPush, reg, 0);
  }
  describe(".pushreg", [&](Prolog& prolog) { return prolog.pushreg(offset(), reg); });
}

void Builder::setframe(Gpr reg, uint64_t frame_offset) {
  if (is_version_3()) {
    return record(v3::Step::kSetFrame, reg, frame_offset);
  }
  describe(".setframe", [&](Prolog& prolog) { return prolog.setframe(offset(), reg, frame_offset); });
}

void Builder::allocstack(uint64_t size) {
  if (is_version_3()) {
    return record(v3::Step::kAllocate, 0, size);
  }
  describe(".allocstack", [&](Prolog& prolog) { return prolog.allocstack(offset(), size); });
}

void Builder::savereg(Gpr reg, uint64_t slot) {
  if (is_version_3()) {
    return record(v3::Step::kSave, reg, slot);
  }
  describe(".savereg", [&](Prolog& prolog) { return prolog.savereg(offset(), reg, slot); });
}

void Builder::savexmm128(unsigned xmm, uint64_t slot) {
  if (is_version_3()) {
    return record(v3::Step::kSaveXmm, xmm, slot);
  }
  describe(".savexmm128", [&](Prolog& prolog) { return prolog.savexmm128(offset(), xmm, slot); });
}

void Builder::pushframe(bool error_code) {
  if (is_version_3()) {
    return record(v3::Step::kMachineFrame, 0, error_code ? 1 : 0);
  }
  describe(".pushframe", [&](Prolog& prolog) { return prolog.pushframe(offset(), error_code); });
}

void Builder::endprolog() {
  if (is_version_3()) {
    return note(entries_.back().recorder.endprolog(offset()));
  }
  describe(".endprolog", [&](Prolog& prolog) { return prolog.endprolog(offset()); });
}

void Builder::epilog_begin() {
  if (is_version_3()) {
    return note(entries_.back().recorder.begin_epilog(offset()));
  }
  if (!in_entry_) {
    return note(fail("an epilog is outside PROC FRAME"));
  }
  entries_.back().epilogs.push_back({here(), 0});
}

void Builder::epilog_end() {
  if (is_version_3()) {
    return note(entries_.back().recorder.end_epilog(offset()));
  }
  if (!in_entry_ || entries_.back().epilogs.empty()) {
    return note(fail("an epilog ends that has not begun"));
  }
  entries_.back().epilogs.back().end = here();
}

void Builder::emit(ZydisMnemonic mnemonic, std::initializer_list<x64::Operand> operands) {
  last_instruction_ = here();
  note(x64::encode(mnemonic, operands, code_));
}

void Builder::bytes(std::initializer_list<uint8_t> bytes) {
  instruction({bytes.begin(), bytes.size()});
}

void Builder::instruction(Bytes bytes) {
  last_instruction_ = here();
  code_.insert(code_.end(), bytes.begin(), bytes.end());
}

Builder::Label Builder::new_label() {
  labels_.push_back(kNoRva);
  return {static_cast<uint32_t>(labels_.size() - 1)};
}

void Builder::bind(Label label) {
  if (label.id >= labels_.size() || labels_[label.id] != kNoRva) {
    return note(fail("a label is bound twice, or is not this builder's"));
  }
  labels_[label.id] = here();
}

Builder::Label Builder::import(std::string_view name) {
  // They lie below the code.
  const auto known = std::ranges::find(module_.imports, name, &Import::name);
  const auto rva = static_cast<Rva>(16 * (known - module_.imports.begin() + 1));
  if (rva >= kCodeStart) {
    note(fail("there are more than 255 imports"));
  } else if (known == module_.imports.end()) {
    module_.imports.push_back({rva, module_.keep(std::string(name))});
  }
  labels_.push_back(rva);
  return {static_cast<uint32_t>(labels_.size() - 1)};
}

void Builder::branch(ZydisMnemonic mnemonic, Label target, bool is_short) {
  const size_t start = code_.size();
  // The distance picks the form, and is replaced later.
  emit(mnemonic, {x64::imm(is_short ? 0 : INT32_MAX)});
  if (is_short && code_.size() != start + 2) {
    note(fail("this instruction has no short form"));
  }
  fixups_.push_back({code_.size(), is_short ? uint8_t{1} : uint8_t{4}, target});
}

void Builder::load_address(Gpr reg, Label target) {
  x64::Operand address = x64::mem(kRax, 0);
  address.mem.base = ZYDIS_REGISTER_RIP;
  emit(ZYDIS_MNEMONIC_LEA, {x64::reg(reg), address});
  refer_to(target);
}

void Builder::refer_to(Label target) {
  fixups_.push_back({code_.size(), 4, target});
}

void Builder::address_of(Label target) {
  append<uint64_t>(code_, 0);
  fixups_.push_back({code_.size(), 8, target});
}

Result<Rva> Builder::address(Label label) const {
  if (label.id >= labels_.size() || labels_[label.id] == kNoRva) {
    return fail("a label is used and never bound");
  }
  return labels_[label.id];
}

Result<void> Builder::apply(const Fixup& fixup) {
  const Result<Rva> target = address(fixup.target);
  if (!target) {
    return fail(target.error());
  }
  const int64_t distance = int64_t{*target} - static_cast<int64_t>(kCodeStart + fixup.end);
  const uint64_t at = fixup.end - fixup.size;
  if (fixup.size == 8) {
    store<uint64_t>(code_, at, kImageBase + *target);
  } else if (fixup.size == 4) {
    store(code_, at, static_cast<int32_t>(distance));
  } else if (distance < INT8_MIN || distance > INT8_MAX) {
    return fail(fmt::format("a short jump cannot go {} bytes", distance));
  } else {
    store(code_, at, static_cast<int8_t>(distance));
  }
  return {};
}

Result<UnwindRecord> Builder::record_of(const Entry& entry, const std::vector<RuntimeFunction>& table) const {
  Result<UnwindRecord> described =
      entry.version == 3 ? entry.recorder.record(entry.range.size()) : entry.prolog.record();
  if (!described) {
    return described;
  }
  UnwindRecord record = std::move(*described);
  record.version = entry.version;
  if (entry.parent) {
    record.flags = kFlagChained;
    record.parent = table[entry.parent->id];
  }
  if (entry.handler) {
    const Result<Rva> routine = address(entry.handler->routine);
    if (!routine) {
      return fail(routine.error());
    }
    record.flags = entry.handler->flags;
    record.handler = *routine;
  }
  if (entry.version == 2) {
    const Result<std::vector<Operation>> list = list_epilogs(entry.range, entry.epilogs);
    if (!list) {
      return fail(list.error());
    }
    record.operations.insert(record.operations.begin(), list->begin(), list->end());
  }
  if (record.slot_count() > UINT8_MAX) {
    return fail("the codes and the list of epilogs need more than 255 slots");
  }
  return record;
}

/// The table comes first, where indirect entries can point to it, and then the records.
Result<std::vector<uint8_t>> Builder::build_tables(Rva start) {
  std::vector<uint8_t> data(entries_.size() * sizeof(RuntimeFunction));
  for (const Entry& entry : entries_) {
    RuntimeFunction row{entry.range.begin, entry.range.end, start + static_cast<Rva>(data.size())};
    if (entry.is_indirect && entry.parent) {
      row.unwind_info = start + static_cast<Rva>(entry.parent->id * sizeof(RuntimeFunction)) + 1;
    } else if (const Result<UnwindRecord> record = record_of(entry, module_.table)) {
      std::ranges::copy(encode(*record), std::back_inserter(data));
    } else {
      return fail(record.error());
    }
    if (entry.handler) {
      std::ranges::copy(entry.handler->data, std::back_inserter(data));
      data.resize(align_up(data.size(), 4));
    }
    store(data, module_.table.size() * sizeof(RuntimeFunction), row);
    module_.table.push_back(row);
  }
  return data;
}

Result<Module> Builder::finish() && {
  if (in_proc_) {
    note(fail("there is no endp"));
  }
  for (const Fixup& fixup : fixups_) {
    note(apply(fixup));
  }
  if (error_) {
    return fail(*error_);
  }
  const Range code{kCodeStart, here()};
  const auto data_start = static_cast<Rva>(align_up(code.end + 1, 0x1000));
  Result<std::vector<uint8_t>> data = build_tables(data_start);
  if (!data) {
    return fail(data.error());
  }
  const Range data_range{data_start, data_start + static_cast<Rva>(data->size())};
  module_.image_base = kImageBase;
  module_.table_rva = data_start;
  module_.sections.push_back({".text", code, module_.keep(std::move(code_)), true, false});
  module_.sections.push_back({".rdata", data_range, module_.keep(std::move(*data)), false, false});
  sort_module(module_);
  return std::move(module_);
}

}  // namespace unspool
