#include "fuzz/cases/code_edit.h"

namespace unspool {
namespace {

void append_moved(const Module& module, const Instruction& instruction, const Removal& removal,
                  std::vector<uint8_t>& code) {
  std::ranges::copy(head(module.bytes_at(instruction.rva), instruction.length), std::back_inserter(code));
  const Form* form = instruction.form;
  if (form == nullptr || (!form->is_direct && !form->memory.rip_relative)) {
    return;
  }
  const Rva distance = removal.moved(form->is_direct ? instruction.target() : instruction.reference()) -
                       removal.moved(instruction.next());
  if (form->is_direct && form->immediate_size == 1) {
    code.back() = static_cast<uint8_t>(distance);
  } else {
    store(code, code.size() - sizeof(distance) - (form->is_direct ? 0U : form->immediate_size), distance);
  }
}

/// Handler data and MSVC's jump tables hold RVAs. Any word that looks like one is taken for one.
void move_addresses(const Module& module, const Removal& removal, std::vector<uint8_t>& data) {
  for (size_t at = 0; at + sizeof(Rva) <= data.size(); at += sizeof(Rva)) {
    if (const auto word = field<Rva>(data, at); module.is_code(word) || module.is_code(word - 1)) {
      store(data, at, removal.moved(word));
    }
  }
}

/// The jump tables of GCC and clang count from their own start, which an instruction refers to.
void move_distances(const Module& module, const Section& section, const std::set<Rva>& references,
                    const Removal& removal, std::vector<uint8_t>& data) {
  for (const Rva table : references) {
    for (Rva slot = table;
         section.range.contains(slot) && slot - section.range.begin + sizeof(Rva) <= data.size();
         slot += sizeof(Rva)) {
      const Rva target = table + field<Rva>(section.data, slot - section.range.begin);
      if (!module.is_code(target) || (slot != table && references.contains(slot))) {
        break;
      }
      store(data, slot - section.range.begin, removal.moved(target) - table);
    }
  }
}

Module move_code(const Module& module, const std::vector<Instruction>& instructions, const Removal& removal) {
  Module result{.image_base = module.image_base, .imports = module.imports};
  for (Import& import : result.imports) {
    import.name = result.keep(std::string(import.name));
  }
  std::set<Rva> references;
  for (const Instruction& instruction : instructions) {
    if (instruction.is(ZYDIS_MNEMONIC_LEA) && instruction.form->memory.rip_relative) {
      references.insert(instruction.reference());
    }
  }
  auto next = instructions.begin();
  for (const Section& section : module.sections) {
    std::vector<uint8_t> bytes(section.executable ? section.data.end() : section.data.begin(),
                               section.data.end());
    if (!section.executable) {
      move_addresses(module, removal, bytes);
      move_distances(module, section, references, removal, bytes);
    }
    for (; next != instructions.end() && section.range.contains(next->rva); ++next) {
      if (!removal.removes(next->rva)) {
        append_moved(module, *next, removal, bytes);
      }
    }
    add_section(result, section.range.begin, bytes, section.executable);
    result.sections.back().writable = section.writable;
  }
  // A name goes with its code. Of several that end up at one address, the last is that code's own.
  for (const Symbol& symbol : module.symbols) {
    const Rva rva = removal.moved(symbol.rva);
    std::erase_if(result.symbols, [&](const Symbol& earlier) { return earlier.rva == rva; });
    result.symbols.push_back({rva, symbol.kind, result.keep(std::string(symbol.name)), symbol.is_static});
  }
  sort_module(result);
  std::erase_if(result.symbols, [&](const Symbol& symbol) { return !result.is_code(symbol.rva); });
  return result;
}

std::vector<Operation> moved_epilog_list(const DraftEntry& entry, const Removal& removal) {
  const std::vector<uint8_t> bytes = encode(entry.record);
  const EpilogList list(parse_unwind_info(bytes, 0).value_or(UnwindInfo{}));
  std::vector<uint32_t> distances;
  uint32_t size = 0;
  for (size_t slot = 0; slot < list.slot_count(); ++slot) {
    const Rva start = entry.range.end - list.distance(slot);
    const Rva ending = start + list.epilog_size() - 1;
    if (list.distance(slot) != 0 && !removal.removes(ending)) {
      distances.push_back(removal.moved(entry.range.end) - removal.moved(start));
      size = removal.moved(ending) - removal.moved(start) + 1;
    }
  }
  return distances.empty() ? std::vector<Operation>()
                           : epilog_operations(static_cast<uint8_t>(size), distances);
}

/// Steps go with their instructions, and an epilog with its last.
void move_version_3(const DraftEntry& entry, const Removal& removal, DraftEntry& result) {
  const auto move_steps = [&](std::vector<v3::Step>& steps, Rva start) {
    std::erase_if(steps, [&](const v3::Step& step) {
      return step.kind != v3::Step::kMachineFrame && removal.removes(start + step.at);
    });
    for (v3::Step& step : steps) {
      step.at = static_cast<uint16_t>(removal.moved(start + step.at) - removal.moved(start));
    }
  };
  v3::Body& body = *result.record.body;
  move_steps(body.prolog, entry.range.begin);
  const bool counts_from_end = !body.epilogs.empty() && body.epilogs.front().position < 0;
  const Rva origin = counts_from_end ? entry.range.end : entry.range.begin;
  for (v3::Epilog& epilog : body.epilogs) {
    const Rva start = origin + static_cast<Rva>(epilog.position);
    move_steps(epilog.steps, start);
    epilog.steps.resize(removal.removes(start + epilog.last) ? 0 : epilog.steps.size());
    epilog.last = static_cast<uint16_t>(removal.moved(start + epilog.last) - removal.moved(start));
    epilog.position = static_cast<int32_t>(removal.moved(start) - removal.moved(origin));
  }
  std::erase_if(body.epilogs, [](const v3::Epilog& epilog) { return epilog.steps.empty(); });
  const uint32_t size = removal.moved(entry.range.begin + entry.record.prolog_length()) - result.range.begin;
  result.record.prolog_size = static_cast<uint8_t>(size);
  result.record.prolog_size_high = static_cast<uint8_t>(size >> 8U);
}

DraftEntry move_entry(const DraftEntry& entry, const Removal& removal) {
  DraftEntry result = entry;
  result.range = {removal.moved(entry.range.begin), removal.moved(entry.range.end)};
  const auto moved_offset = [&](uint8_t offset) {
    return static_cast<uint8_t>(removal.moved(entry.range.begin + offset) - result.range.begin);
  };
  UnwindRecord& record = result.record;
  record.prolog_size = moved_offset(record.prolog_size);
  record.handler = removal.moved(record.handler);
  if (record.body) {
    move_version_3(entry, removal, result);
    return result;
  }
  record.operations = moved_epilog_list(entry, removal);
  for (Operation operation : entry.record.operations) {
    const bool loses_instruction =
        operation.code_offset != 0 && removal.removes(entry.range.begin + operation.code_offset - 1);
    if (loses_instruction && operation.kind == Operation::kSetFrame) {
      record.frame_register = 0;
      record.frame_offset = 0;
    }
    if (!loses_instruction && operation.kind != Operation::kEpilogPair) {
      operation.code_offset = moved_offset(operation.code_offset);
      record.operations.push_back(operation);
    }
  }
  return result;
}

/// What was chained to an entry that goes is chained to that entry's parent.
std::vector<DraftEntry> without_empty_entries(std::vector<DraftEntry> entries) {
  const auto is_empty = [](const DraftEntry& entry) { return entry.range.size() == 0; };
  for (DraftEntry& entry : entries) {
    for (size_t hops = 0; hops < entries.size() && entry.parent && is_empty(entries[*entry.parent]); ++hops) {
      entry.parent = entries[*entry.parent].parent;
      if (!entry.parent) {
        entry.record.flags = 0;
        entry.is_indirect = false;
      }
    }
  }
  std::vector<DraftEntry> kept;
  for (DraftEntry entry : entries) {
    if (entry.parent) {
      entry.parent = *entry.parent - static_cast<size_t>(std::ranges::count_if(
                                         std::span(entries).first(*entry.parent), is_empty));
    }
    if (!is_empty(entry)) {
      kept.push_back(std::move(entry));
    }
  }
  for (DraftEntry& entry : kept) {
    entry.parent = entry.parent < kept.size() ? entry.parent : std::nullopt;
  }
  return kept;
}

}  // namespace

std::vector<Instruction> list_instructions(const Module& module, Decoder& decoder) {
  std::vector<Instruction> instructions;
  for (const Section& section : module.sections) {
    for (Rva rva = section.range.begin; section.executable && rva - section.range.begin < section.data.size();
         rva = instructions.back().next()) {
      instructions.push_back(decoder.decode(module, rva));
    }
  }
  return instructions;
}

Removal::Removal(const Module& module, std::vector<Range> removed)
    : module_(module), removed_(std::move(removed)), bytes_before_{0} {
  for (const Range range : removed_) {
    bytes_before_.push_back(bytes_before_.back() + range.size());
  }
}

Rva Removal::moved(Rva rva) const {
  const Section* section = module_.section_at(rva);
  // The end of a section moves with it.
  section = section != nullptr ? section : module_.section_at(rva - 1);
  if (section == nullptr) {
    return rva;
  }
  const auto removed_below = [this](Rva limit) {
    const auto next = std::ranges::upper_bound(removed_, limit, {}, &Range::end);
    const uint32_t partly = next != removed_.end() && next->begin < limit ? limit - next->begin : 0;
    return bytes_before_[static_cast<size_t>(next - removed_.begin())] + partly;
  };
  return rva - (removed_below(rva) - removed_below(section->range.begin));
}

std::set<Rva> Removal::moved(const std::set<Rva>& addresses, bool keeps_removed) const {
  std::set<Rva> result;
  for (const Rva rva : addresses) {
    if (keeps_removed || !removes(rva)) {
      result.insert(result.end(), moved(rva));
    }
  }
  return result;
}

bool Removal::removes(Rva rva) const {
  const auto next = std::ranges::upper_bound(removed_, rva, {}, &Range::end);
  return next != removed_.end() && next->contains(rva);
}

Draft remove_instructions(const Draft& draft, const std::vector<Instruction>& instructions,
                          const Removal& removal) {
  std::vector<DraftEntry> entries;
  entries.reserve(draft.entries.size());
  for (const DraftEntry& entry : draft.entries) {
    entries.push_back(move_entry(entry, removal));
    move_addresses(draft.module, removal, entries.back().handler_data);
  }
  for (DraftEntry& entry : entries) {
    if (entry.parent &&
        entries[*entry.parent].record.frame_register != draft.entries[*entry.parent].record.frame_register) {
      entry.record.frame_register = 0;
      entry.record.frame_offset = 0;
    }
  }
  return {move_code(draft.module, instructions, removal), without_empty_entries(std::move(entries))};
}

}  // namespace unspool
