#include "decode/image/pe_directories.h"

#include <array>

namespace unspool::pe {
namespace {

/// As much of an array as the file holds.
Bytes array_at(const Module& module, uint64_t rva, uint64_t count, size_t stride) {
  return head(module.bytes_at(rva), std::min<uint64_t>(count, UINT32_MAX) * stride);
}

void read_import_slots(Rva lookup_table, Rva first_slot, Module& module) {
  // Descriptors may share one lookup table, so the file's size does not bound the total.
  constexpr size_t kMostImports = size_t{1} << 20U;
  constexpr uint64_t kByOrdinal = uint64_t{1} << 63U;
  Reader lookup(module.bytes_at(lookup_table));
  for (Rva slot = first_slot; module.imports.size() < kMostImports; slot += 8) {
    const auto entry = lookup.read<uint64_t>();
    if (entry == 0) {
      return;
    }
    const bool named = (entry & kByOrdinal) == 0;
    module.imports.push_back({slot, named ? c_string(module.bytes_at(entry + 2)) : ""});
  }
}

/// The directory of one kind that a ReadyToRun header lists; empty if there is none.
Bytes ready_to_run_section(const Module& module, Range managed_directory, uint32_t kind) {
  constexpr size_t kNativeHeaderField = 64;
  constexpr size_t kRowSize = 12;
  const Bytes header =
      module.bytes_at(field<Rva>(module.bytes_at(managed_directory.begin), kNativeHeaderField));
  if (managed_directory.size() == 0 || !as_text(header).starts_with("RTR")) {
    return {};
  }
  Bytes rows = head(tail(header, 16), uint64_t{field<uint32_t>(header, 12)} * kRowSize);
  while (!rows.empty() && field<uint32_t>(rows, 0) != kind) {
    rows = tail(rows, kRowSize);
  }
  return rows.empty() ? rows : head(module.bytes_at(field<Rva>(rows, 4)), field<uint32_t>(rows, 8));
}

/// Empty for the helpers that keep the Windows convention.
std::string_view helper_name(Bytes signature) {
  // A fixup of the kind 0x1a, and the helper's number as a compressed integer.
  constexpr std::array<std::pair<std::string_view, std::string_view>, 4> kHelpers = {{
      {"\x1a\x30", "JIT_WriteBarrier"},
      {"\x1a\x31", "JIT_CheckedWriteBarrier"},
      {"\x1a\x32", "JIT_ByRefWriteBarrier"},
      {"\x1a\x81\x11", "JIT_StackProbe"},
  }};
  const auto* helper = std::ranges::find_if(
      kHelpers, [&](const auto& one) { return as_text(signature).starts_with(one.first); });
  return helper != kHelpers.end() ? helper->second : "";
}

}  // namespace

void read_managed_helpers(Range directory, Module& module) {
  constexpr uint32_t kImportSections = 101;
  constexpr size_t kRowSize = 20;
  constexpr size_t kMostSections = 64;
  constexpr uint16_t kEager = 1;
  Bytes rows = head(ready_to_run_section(module, directory, kImportSections), kMostSections * kRowSize);
  for (; rows.size() >= kRowSize; rows = tail(rows, kRowSize)) {
    // These helpers cannot be bound on the first call, since that would change registers.
    const uint32_t slots = (field<uint16_t>(rows, 8) & kEager) != 0 ? field<uint32_t>(rows, 4) / 8 : 0;
    const Bytes signatures = array_at(module, field<Rva>(rows, 12), std::min<uint32_t>(slots, UINT16_MAX), 4);
    for (Rva slot = 0; slot < signatures.size() / 4; ++slot) {
      const std::string_view name = helper_name(module.bytes_at(field<Rva>(signatures, size_t{slot} * 4)));
      if (!name.empty()) {
        module.imports.push_back({field<Rva>(rows, 0) + (slot * 8), name});
      }
    }
  }
}

void read_exports(Range directory, Module& module) {
  if (directory.size() == 0) {
    return;
  }
  const Bytes header = module.bytes_at(directory.begin);
  const auto name_count = field<uint32_t>(header, 24);
  const Bytes addresses = array_at(module, field<Rva>(header, 28), field<uint32_t>(header, 20), 4);
  const Bytes names = array_at(module, field<Rva>(header, 32), name_count, 4);
  const Bytes ordinals = array_at(module, field<Rva>(header, 36), name_count, 2);
  const auto add = [&](size_t ordinal, std::string_view name) {
    // An address inside the directory is the name of a function in another DLL.
    const auto rva = field<Rva>(addresses, ordinal * 4);
    if (rva != 0 && !directory.contains(rva)) {
      module.symbols.push_back({rva, SymbolKind::kExported, name});
    }
  };
  for (size_t index = 0; index < names.size() / 4; ++index) {
    add(field<uint16_t>(ordinals, index * 2), c_string(module.bytes_at(field<Rva>(names, index * 4))));
  }
  for (size_t ordinal = 0; ordinal < addresses.size() / 4; ++ordinal) {
    add(ordinal, "");
  }
}

void read_imports(Range directory, Module& module) {
  constexpr size_t kDescriptorSize = 20;
  if (directory.size() == 0) {
    return;
  }
  for (Bytes row = module.bytes_at(directory.begin); field<Rva>(row, 16) != 0;
       row = tail(row, kDescriptorSize)) {
    const auto lookup_table = field<Rva>(row, 0);
    const auto first_slot = field<Rva>(row, 16);
    read_import_slots(lookup_table != 0 ? lookup_table : first_slot, first_slot, module);
  }
}

void read_pointers(Range directory, Module& module) {
  constexpr unsigned kDir64 = 10;
  constexpr size_t kBlockHeaderSize = 8;
  Bytes blocks = head(module.bytes_at(directory.begin), directory.size());
  while (field<uint32_t>(blocks, 4) >= kBlockHeaderSize) {
    const uint64_t page = field<Rva>(blocks, 0);
    const Bytes block = head(blocks, field<uint32_t>(blocks, 4));
    for (size_t offset = kBlockHeaderSize; offset + 2 <= block.size(); offset += 2) {
      const unsigned entry = field<uint16_t>(block, offset);
      if (entry >> 12U != kDir64) {
        continue;
      }
      module.relocations.push_back(static_cast<Rva>(page + (entry & 0xfffU)));
      const auto pointer = field<uint64_t>(module.bytes_at(module.relocations.back()), 0);
      if (const std::optional<Rva> target = module.to_rva(pointer)) {
        module.pointer_targets.push_back(*target);
      }
    }
    blocks = tail(blocks, block.size());
  }
}

void read_pdb_identity(Range directory, Module& module) {
  constexpr size_t kRowSize = 28;
  constexpr uint32_t kCodeView = 2;
  for (Bytes row = head(module.bytes_at(directory.begin), directory.size()); !row.empty();
       row = tail(row, kRowSize)) {
    const Bytes record = module.bytes_at(field<Rva>(row, 20));
    if (field<uint32_t>(row, 12) == kCodeView && as_text(record).starts_with("RSDS")) {
      module.pdb_guid = slice(record, 4, 16).value_or(Bytes{});
      module.pdb_path = c_string(tail(record, 24));
    }
  }
}

Bytes load_config(const Module& module, Range directory) {
  const Bytes config = directory.size() != 0 ? module.bytes_at(directory.begin) : Bytes{};
  return head(config, field<uint32_t>(config, 0));
}

void read_guard_table(Range load_config_directory, Module& module) {
  const Bytes config = load_config(module, load_config_directory);
  const std::optional<Rva> table = module.to_rva(field<uint64_t>(config, 0x80));
  if (!table) {
    return;
  }
  // The top four bits of the guard flags count the extra bytes in each row.
  const size_t stride = 4 + (field<uint32_t>(config, 0x90) >> 28U);
  const Bytes rows = array_at(module, *table, field<uint64_t>(config, 0x88), stride);
  for (size_t offset = 0; offset + stride <= rows.size(); offset += stride) {
    module.entry_points.push_back(field<Rva>(rows, offset));
  }
}

}  // namespace unspool::pe
