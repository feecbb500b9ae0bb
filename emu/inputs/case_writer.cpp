#include <fmt/format.h>
#include <fmt/ranges.h>

#include <map>
#include <set>

#include "decode/build/prolog.h"
#include "decode/tables/handler_data.h"
#include "emu/check/listing.h"
#include "emu/host/text.h"
#include "emu/inputs/case_file.h"
#include "emu/inputs/case_pseudo_operations.h"
#include "emu/machine/decoder.h"

namespace unspool {
namespace {

/// Applies an operation to `prolog`, and returns its pseudo-operation; empty if there is none for it.
std::string pseudo_operation(const Operation& operation, const UnwindHeader& header, Prolog& prolog) {
  const uint8_t at = operation.code_offset;
  const auto reg =
      static_cast<Gpr>(operation.kind == Operation::kSetFrame ? header.frame_register : operation.info);
  const auto text = [](const Result<void>& applied, std::string line) {
    return applied ? std::move(line) : "";
  };
  switch (operation.kind) {
    case Operation::kPush:
      return text(prolog.pushreg(at, reg), fmt::format(".pushreg {}", gpr_name(reg)));
    case Operation::kAllocate:
      return text(prolog.allocstack(at, operation.value), fmt::format(".allocstack {:#x}", operation.value));
    case Operation::kSetFrame:
      return text(prolog.setframe(at, reg, header.frame_offset),
                  fmt::format(".setframe {}, {:#x}", gpr_name(reg), header.frame_offset));
    case Operation::kSave:
      return text(prolog.savereg(at, reg, operation.value),
                  fmt::format(".savereg {}, {:#x}", gpr_name(reg), operation.value));
    case Operation::kSaveXmm:
      return text(prolog.savexmm128(at, reg, operation.value),
                  fmt::format(".savexmm128 {}, {:#x}", xmm_name(reg), operation.value));
    case Operation::kMachineFrame:
      return text(prolog.pushframe(at, operation.info != 0),
                  operation.info != 0 ? ".pushframe code" : ".pushframe");
    default:
      return "";
  }
}

class CaseWriter {
 public:
  explicit CaseWriter(const Case& subject) : case_(subject), module_(subject.module) {}

  std::string write() && {
    write_header();
    const bool as_procedures = plan_procedures();
    if (!as_procedures) {
      statements_.clear();
      replaced_.clear();
      plan_records();
    }
    plan_rows();
    plan_symbols(as_procedures);
    for (const Section& section : module_.sections) {
      write_section(section);
    }
    if (!as_procedures && !module_.table.empty()) {
      line("");
      for (const RuntimeFunction& row : module_.table) {
        line(fmt::format("function {:#x} {:#x} {:#x}", row.begin, row.end, row.unwind_info));
      }
    }
    return std::move(text_);
  }

 private:
  /// Bytes that are explained by a comment instead of being disassembled.
  struct Field {
    uint32_t size;
    std::string comment;
  };

  void line(std::string_view text) {
    text_ += text;
    text_ += '\n';
  }

  void write_header() {
    line("unspool-case 1");
    for (std::string_view rest = case_.description; !rest.empty();) {
      const std::string_view first = rest.substr(0, rest.find('\n'));
      line("; " + printable(first));
      rest.remove_prefix(std::min(first.size() + 1, rest.size()));
    }
    if (case_.expected) {
      line("expect " + case_.expected->text());
    }
    if (case_.convention) {
      line(fmt::format("convention {}", convention_name(*case_.convention)));
    }
    if (module_.image_base != 0x180000000) {
      line(fmt::format("base {:#x}", module_.image_base));
    }
    for (const Import& import : module_.imports) {
      line(fmt::format("import {:#x} {}", import.rva, to_word(import.name)));
    }
  }

  /// Pseudo-operations read better than bytes. They are used if they give back every record exactly.
  bool plan_procedures() {
    std::set<std::string_view> names;
    for (const Import& import : module_.imports) {
      names.insert(import.name);
    }
    Rva previous_end = 0;
    for (const RuntimeFunction& row : module_.table) {
      const std::string_view name = module_.name_at(row.begin);
      const bool is_plain = row.begin >= previous_end && row.range().size() != 0 &&
                            module_.is_code(row.begin) &&
                            module_.bytes_at(row.begin).size() >= row.range().size() &&
                            row.unwind_info % 4 == 0 && !module_.is_code(row.unwind_info);
      if (!is_plain || name.empty() || !names.insert(name).second || !plan_procedure(row, name)) {
        return false;
      }
      previous_end = row.end;
    }
    return true;
  }

  bool plan_procedure(const RuntimeFunction& row, std::string_view name) {
    const UnwindResult<Link> link = first_link(module_, row);
    if (!link || link->info.has_handler() || link->info.prolog_size > row.range().size()) {
      return false;
    }
    if (link->info.version == 3) {
      return !row.is_indirect() && plan_version_3_procedure(*link, name);
    }
    const UnwindRecord record = to_record(link->info);
    statements_.emplace(row.begin, fmt::format("proc {} frame", to_word(name)));
    Prolog prolog;
    uint8_t last = 0;
    for (auto operation = record.operations.rbegin(); operation != record.operations.rend(); ++operation) {
      if (operation->code_offset < last || operation->code_offset > record.prolog_size) {
        return false;
      }
      last = operation->code_offset;
      statements_.emplace(row.begin + last, "    " + pseudo_operation(*operation, record, prolog));
    }
    statements_.emplace(row.begin + record.prolog_size, "    .endprolog");
    statements_.emplace(row.end, "endp");
    replaced_[row.unwind_info] = link->info.size();
    return prolog.endprolog(record.prolog_size) && prolog.record() == record;
  }

  bool plan_version_3_procedure(const Link& link, std::string_view name) {
    const std::optional<PseudoOperations> lines = pseudo_operations_for_version_3(link);
    statements_.emplace(link.entry.begin, fmt::format("proc {} frame version 3", to_word(name)));
    for (const auto& [at, text] : lines.value_or(PseudoOperations())) {
      statements_.emplace(link.entry.begin + at, "    " + text);
    }
    statements_.emplace(link.entry.end, "endp");
    replaced_[link.info.rva] = link.info.size();
    return lines.has_value();
  }

  /// The table's own bytes matter only to indirect entries.
  void plan_rows() {
    if (module_.table_rva != 0 && std::ranges::none_of(module_.table, &RuntimeFunction::is_indirect)) {
      replaced_[module_.table_rva] = static_cast<uint32_t>(module_.table.size() * sizeof(RuntimeFunction));
    }
    for (const RuntimeFunction& row : module_.table) {
      if (row.is_indirect()) {
        fields_[row.unwind_info - 1] = {
            sizeof(RuntimeFunction),
            fmt::format("{:#x}: a row that an indirect entry points to", row.unwind_info - 1)};
      }
    }
  }

  void plan_records() {
    for (const RuntimeFunction& row : module_.table) {
      for (const Link& link : whole_chain(module_, row).value_or(std::vector<Link>())) {
        plan_record(link);
      }
    }
  }

  void plan_record(const Link& link) {
    const UnwindInfo& info = link.info;
    fields_[info.rva] = {
        4, fmt::format("{:#x}: {}", info.rva, describe(static_cast<const UnwindHeader&>(info)))};
    Rva rva = info.rva + 4;
    if (info.version_3.size() > 4) {
      fields_[rva] = {
          static_cast<uint32_t>(info.version_3.size() - 4),
          fmt::format("{}",
                      fmt::join(describe_payload(v3::Payload(info.version_3), link.entry.range()), "; "))};
    }
    for (const Operation operation : Operations(info.codes)) {
      const bool has_offset = operation.kind != Operation::kEpilogPair;
      const std::string offset = has_offset ? fmt::format("at {:#x}: ", operation.code_offset) : "";
      const auto size = static_cast<uint32_t>(operation.slots * kSlotSize);
      fields_[rva] = {size, offset + describe(operation)};
      rva += size;
    }
    if (info.is_chained()) {
      fields_[info.handler_data() - 12] = {
          12, fmt::format("the parent, {:#x}-{:#x}, with its record at {:#x}", info.parent.begin,
                          info.parent.end, info.parent.unwind_info)};
    } else if (info.has_handler()) {
      fields_[info.handler_data() - 4] = {4, fmt::format("the handler, {:#x}", info.handler)};
    }
  }

  void plan_symbols(bool as_procedures) {
    for (const Symbol& symbol : module_.symbols) {
      const RuntimeFunction* row = module_.find_entry(symbol.rva);
      const bool is_named_by_proc = as_procedures && row != nullptr && row->begin == symbol.rva;
      if (symbol.kind < SymbolKind::kLocal && module_.is_code(symbol.rva) && !is_named_by_proc) {
        statements_.emplace(symbol.rva, "symbol " + to_word(symbol.name));
      }
    }
  }

  void write_statements(Rva rva) {
    const auto [first, last] = statements_.equal_range(rva);
    for (auto statement = first; statement != last; ++statement) {
      line(statement->second);
    }
    statements_.erase(first, last);
  }

  /// A procedure that ends with its section must end before the next section starts.
  void write_section_end(Rva end) {
    for (auto statement = statements_.lower_bound(end);
         statement != statements_.end() && statement->first == end;) {
      if (statement->second.starts_with("proc") || statement->second.starts_with("symbol")) {
        return;
      }
      line(statement->second);
      statement = statements_.erase(statement);
    }
  }

  /// How far it is from `rva` to the next place where a line must start.
  uint32_t room_at(Rva rva, Rva end) const {
    const auto next = [rva](const auto& map) {
      const auto after = map.upper_bound(rva);
      return after != map.end() ? after->first : kNoRva;
    };
    return std::min({end, next(statements_), next(fields_), next(replaced_)}) - rva;
  }

  Field field_at(const Section& section, Rva rva) const {
    if (const auto field = fields_.find(rva); field != fields_.end()) {
      return field->second;
    }
    if (!section.executable) {
      return {16, ""};
    }
    const Disassembly instruction = disassemble(module_.bytes_at(rva), rva);
    return {instruction.length, fmt::format("{:x}  {}", rva, listed_text(module_.bytes_at(rva), rva))};
  }

  void write_section(const Section& section) {
    const Rva end = section.range.begin + static_cast<Rva>(section.data.size());
    bool is_open = false;
    for (Rva rva = section.range.begin; rva < end;) {
      if (const auto skipped = replaced_.find(rva); skipped != replaced_.end() && skipped->second != 0) {
        rva += std::min(skipped->second, end - rva);
        is_open = false;
        continue;
      }
      if (!is_open) {
        line(fmt::format("\n{} {:#x}{}", section.executable ? "code" : "data", rva,
                         section.writable ? " writable" : ""));
        is_open = true;
      }
      write_statements(rva);
      const Field field = field_at(section, rva);
      const Bytes bytes = head(module_.bytes_at(rva), std::min(field.size, room_at(rva, end)));
      const std::string digits = fmt::format("    {:02x}", fmt::join(bytes, " "));
      line(field.comment.empty() ? digits : fmt::format("{:<35} ; {}", digits, field.comment));
      rva += static_cast<Rva>(bytes.size());
    }
    write_section_end(end);
  }

  const Case& case_;
  const Module& module_;
  std::string text_;
  /// Lines that go before the bytes at an address, in the order in which they were added.
  std::multimap<Rva, std::string> statements_;
  std::map<Rva, Field> fields_;
  /// The sizes of the records that pseudo-operations stand for.
  std::map<Rva, uint32_t> replaced_;
};

}  // namespace

std::string write_case(const Case& subject) {
  return CaseWriter(subject).write();
}

}  // namespace unspool
