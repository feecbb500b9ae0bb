#include "emu/run/jit_diagnosis.h"

#include <ranges>

#include "decode/tables/chain.h"
#include "decode/tables/row_search.h"
#include "emu/check/comparison.h"

namespace unspool {
namespace {

class JitDoctor {
 public:
  JitDoctor(Process& process, const ShadowStack::Mismatch& found)
      : process_(process), found_(found), rip_(found.context.rip), added_(process.tables.added()) {}

  std::string explain() {
    const auto table = std::ranges::find_if(
        added_, [this](const Added& one) { return one.range.contains(rip_ - one.module->image_base); });
    if (const LoadedImage* image = process_.program.image_at(rip_)) {
      return table != added_.end()
                 ? fmt::format("{} is not used, because the code lies inside an image", name_of(*table))
                 : lost_row(*image->module).value_or("");
    }
    if (std::optional<std::string> cause = wrong_base()) {
      return *cause;
    }
    if (table == added_.end()) {
      return useless_table().value_or(
          "no function table covers this code: register one with RtlAddFunctionTable");
    }
    return lost_row(*table->module).value_or(wrong_row(*table));
  }

 private:
  using Added = FunctionTables::Added;

  static std::string name_of(const Added& table) {
    return fmt::format("the {} {:#x}", table.is_callback ? "callback with identifier" : "table at",
                       table.key);
  }

  std::optional<std::string> lost_row(const Module& module) const {
    const std::optional<LostRow> lost = LostRows(module).at(static_cast<Rva>(rip_ - module.image_base));
    return lost ? std::optional(fmt::format("{}: {}", lost->cause, lost->advice)) : std::nullopt;
  }

  /// A table that was meant for this code, and covers none of it.
  std::optional<std::string> useless_table() const {
    for (const Added& table : added_ | std::views::reverse) {
      const uint64_t base = table.module->image_base;
      for (const RuntimeFunction& row : table.module->table) {
        if (base + row.begin == found_.entered_at && row.end <= rip_ - base) {
          return fmt::format(
              "the row {:#x}-{:#x} of {} ends before this code: EndAddress is an RVA past the last byte, not "
              "a length",
              row.begin, row.end, name_of(table));
        }
      }
      if (!table.is_callback && table.module->table.empty() && rip_ - base <= UINT32_MAX) {
        return fmt::format("{} was registered with a count of 0: give RtlAddFunctionTable the number of rows",
                           name_of(table));
      }
    }
    return std::nullopt;
  }

  /// The row that the walk used or, if the walk failed, the one that it failed on.
  std::optional<FoundFunction> used_row() const {
    return found_.frame ? found_.frame->function : process_.tables.find(rip_);
  }

  std::string wrong_row(const Added& table) const {
    const std::optional<FoundFunction> used = used_row();
    if (!used) {
      return fmt::format("{} {} no row for this code", name_of(table), table.is_callback ? "gives" : "has");
    }
    const RuntimeFunction& row = used->entry;
    const std::string extent = fmt::format("the row {:#x}-{:#x} of {}", row.begin, row.end, name_of(table));
    if (!row.range().contains(rip_ - table.module->image_base)) {
      return fmt::format("{} is not the one for this code", extent);
    }
    const UnwindResult<Link> link = first_link(*table.module, row);
    if (!link) {
      return fmt::format("{} has a wrong record: {}", extent, describe(link.error()));
    }
    std::string codes;
    for (const Operation operation : link->info.operations()) {
      codes += fmt::format(", {} at {:#x}", describe(operation), operation.code_offset);
    }
    return fmt::format("{} has a wrong record, at RVA {:#x} ({}{})", extent, link->info.rva,
                       describe(static_cast<const UnwindHeader&>(link->info)), codes);
  }

  /// Whether the row leads to the caller if its RVAs count from `base`.
  bool fits_with_base(const Added& table, const RuntimeFunction& row, uint64_t base) const {
    const Module moved = process_.view_from(base);
    const UnwindResult<Frame> frame =
        unwind_frame(moved, &row, found_.context, LiveStack(process_.memory, found_.context.gpr[kRsp]));
    if (!frame || wrong_registers(found_.truth, *frame) != 0) {
      return false;
    }
    // A row that finds the same record from its own base serves another copy of this code.
    const UnwindResult<Link> here = first_link(moved, row);
    const UnwindResult<Link> there = first_link(*table.module, row);
    return here && (!there || to_record(here->info) != to_record(there->info));
  }

  /// Tries the rows as if each were the one that begins where this function was entered.
  std::optional<std::string> wrong_base() const {
    constexpr size_t kMostTries = 1024;
    size_t tries = 0;
    for (const Added& table : added_ | std::views::reverse) {
      for (const RuntimeFunction& row : table.module->table) {
        const uint64_t base = found_.entered_at - row.begin;
        if (base == table.module->image_base || !row.range().contains(rip_ - base)) {
          continue;
        }
        if (++tries > kMostTries) {
          return std::nullopt;
        }
        if (fits_with_base(table, row, base)) {
          return fmt::format(
              "{} has a wrong base: it was registered with {:#x}, and its RVAs count from {:#x}",
              name_of(table), table.module->image_base, base);
        }
      }
    }
    return std::nullopt;
  }

  Process& process_;
  const ShadowStack::Mismatch& found_;
  uint64_t rip_;
  std::vector<Added> added_;
};

}  // namespace

std::string explain_mismatch(Process& process, const ShadowStack::Mismatch& found) {
  return JitDoctor(process, found).explain();
}

}  // namespace unspool
