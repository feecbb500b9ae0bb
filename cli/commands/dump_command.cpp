#include "cli/commands/checking.h"
#include "decode/tables/handler_data.h"
#include "decode/tables/version3_lint.h"
#include "emu/check/selection.h"
#include "emu/host/text.h"

namespace unspool::cli {
namespace {

class Dumper {
 public:
  explicit Dumper(const Module& module) : module_(module) {}

  void write_row(const RuntimeFunction& row) const {
    console_.line("{:#x}-{:#x}  {}", row.begin, row.end,
                  console_.paint(Style::kBold, printable(module_.name_at(row.begin))));
    if (row.is_padding()) {
      return console_.line("  padding");
    }
    const UnwindResult<Link> link = first_link(module_, row);
    if (!link) {
      return write_error(link.error());
    }
    if (row.is_indirect()) {
      return console_.line("  indirect: uses the entry {:#x}-{:#x}", link->entry.begin, link->entry.end);
    }
    const UnwindInfo& info = link->info;
    console_.line("  info at {:#x}: {}", info.rva, describe(info));
    write_codes(*link);
    if (info.is_chained()) {
      console_.line("  parent {:#x}-{:#x}, info at {:#x}", info.parent.begin, info.parent.end,
                    info.parent.unwind_info);
    }
    if (const UnwindResult<Link> primary = primary_link(module_, row); !primary) {
      write_error(primary.error());
    } else if (info.has_handler()) {
      write_handler(*link);
    }
  }

 private:
  void write_error(const UnwindError& error) const {
    console_.line("  {}", console_.paint(Style::kRed, v3::explain(module_, error)));
  }

  std::string address(Rva rva) const {
    const Import* import = module_.import_at(rva);
    const std::string_view name = import != nullptr ? import->name : module_.name_at(rva);
    return name.empty() ? fmt::format("{:#x}", rva) : fmt::format("{:#x} ({})", rva, printable(name));
  }

  void write_codes(const Link& link) const {
    if (link.info.version == 3) {
      for (const std::string& line : describe_payload(v3::Payload(link.info.version_3), link.entry.range())) {
        console_.line("    {}", line);
      }
      return;
    }
    const EpilogList epilogs(link.info);
    for (size_t slot = 0; slot < epilogs.slot_count(); ++slot) {
      if (epilogs.distance(slot) != 0) {
        console_.line("    EPILOG at {:#x}, size {}", link.entry.end - epilogs.distance(slot),
                      epilogs.epilog_size());
      }
    }
    for (const Operation operation : link.info.operations()) {
      if (operation.kind != Operation::kEpilogPair || epilogs.slot_count() == 0) {
        console_.line("    +{:#04x}  {}", operation.code_offset, describe(operation));
      }
    }
  }

  void write_handler(const Link& link) const {
    const HandlerData data = read_handler_data(module_, link);
    console_.line("  handler {}, data at {:#x}: {}", address(link.info.handler), link.info.handler_data(),
                  format_name(data.format));
    for (const HandlerData::Guard& guard : data.guards) {
      console_.line("    guards {:#x}-{:#x}{}", guard.range.begin, guard.range.end,
                    guard.landing_pad != 0 ? fmt::format(", lands at {:#x}", guard.landing_pad) : "");
    }
    write_addresses("funclet", data.funclets);
    write_addresses("catch funclet", data.catch_funclets);
    write_addresses("continues at", data.continuations);
  }

  void write_addresses(std::string_view what, const std::vector<Rva>& addresses) const {
    for (const Rva rva : addresses) {
      console_.line("    {} {}", what, address(rva));
    }
  }

  const Module& module_;
  Console console_;
};

}  // namespace

Exit run(const DumpArguments& arguments) {
  const Result<std::vector<Input>> inputs = load(arguments.path, arguments.raw);
  if (!inputs) {
    return refuse(inputs.error());
  }
  if (const Result<void> found = require_functions(*inputs, arguments.functions); !found) {
    return refuse(found.error());
  }
  for (const Input& input : *inputs) {
    const Module& module = input.content->module;
    const Dumper dumper(module);
    Console().line("{}: image base {:#x}, {}", printable(input.name), module.image_base,
                   count_of(module.table.size(), "table row"));
    if (arguments.functions.empty()) {
      std::ranges::for_each(module.table, [&](const RuntimeFunction& row) { dumper.write_row(row); });
      continue;
    }
    for (const Function& function : select_functions(FunctionIndex(module), arguments.functions)) {
      std::ranges::for_each(function.rows, [&](uint32_t row) { dumper.write_row(module.table[row]); });
    }
  }
  return Exit::kNothingWrong;
}

}  // namespace unspool::cli
