#include "emu/inputs/names.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "emu/host/demangle.h"
#include "emu/host/subprocess.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

std::optional<std::filesystem::path> find_pdb(const std::filesystem::path& image, std::string_view recorded) {
  const std::filesystem::path named = image.parent_path() / recorded.substr(recorded.find_last_of("/\\") + 1);
  std::error_code ignored;
  for (const std::filesystem::path& path : {named, std::filesystem::path(image).replace_extension(".pdb"),
                                            std::filesystem::path(image).replace_extension(".PDB")}) {
    if (std::filesystem::is_regular_file(path, ignored)) {
      return std::filesystem::absolute(path, ignored);
    }
  }
  return std::nullopt;
}

std::string format_guid(Bytes guid) {
  return fmt::format("{{{:08X}-{:04X}-{:04X}-{:02X}-{:02X}}}", field<uint32_t>(guid, 0),
                     field<uint16_t>(guid, 4), field<uint16_t>(guid, 6), fmt::join(guid.subspan(8, 2), ""),
                     fmt::join(guid.subspan(10), ""));
}

/// A record is a line with its kind and its `name`, and then one with "addr = SECTION:OFFSET" in decimal.
void add_records(std::string_view listing, std::string_view kind, Module& module) {
  for (size_t at = listing.find(kind); at != std::string_view::npos; at = listing.find(kind, at + 1)) {
    const std::string_view line = listing.substr(at, listing.find('\n', at) - at);
    const std::string_view next =
        listing.substr(at + line.size(), listing.find('\n', at + line.size() + 1) - at - line.size());
    const size_t address_at = next.find("addr = ");
    if (address_at == std::string_view::npos || !line.ends_with('`')) {
      continue;
    }
    const std::string_view address = next.substr(address_at + 7, next.find(',', address_at) - address_at - 7);
    const uint64_t section = parse_number(address.substr(0, address.find(':'))).value_or(0);
    const std::optional<uint64_t> offset = parse_number(address.substr(address.find(':') + 1));
    const size_t name_at = line.find('`') + 1;
    if (offset && section - 1 < module.sections.size() && module.sections[section - 1].executable) {
      module.symbols.push_back({module.sections[section - 1].range.begin + static_cast<Rva>(*offset),
                                SymbolKind::kDebug,
                                module.keep(std::string(line.substr(name_at, line.size() - 1 - name_at)))});
    }
  }
}

}  // namespace

void prepare_names(std::span<const Module* const> modules) {
  std::vector<std::string_view> names;
  for (const Module* module : modules) {
    for (const Symbol& symbol : module->symbols) {
      if (module->is_code(symbol.rva)) {
        names.push_back(symbol.name);
      }
    }
  }
  prepare_to_demangle(names);
}

void add_demangled_names(ModuleReport& report, bool only_reported) {
  std::vector<FunctionReport*> functions;
  std::vector<std::string_view> names;
  for (FunctionReport& function : report.functions) {
    if (!only_reported || function.verdict != Verdict::kCorrect || !function.findings.empty()) {
      functions.push_back(&function);
      names.push_back(function.name);
    }
  }
  prepare_to_demangle(names);
  for (FunctionReport* function : functions) {
    function->demangled = demangle(function->name);
  }
}

void add_pdb_names(const std::filesystem::path& image, Module& module) {
  const std::optional<std::filesystem::path> pdb =
      module.pdb_guid.empty() ? std::nullopt : find_pdb(image, module.pdb_path);
  const std::vector<std::filesystem::path> tools =
      pdb ? find_programs("llvm-pdbutil") : std::vector<std::filesystem::path>();
  if (!pdb || tools.empty()) {
    return;
  }
  const Result<std::string> listing =
      run_program({tools.back().string(), "dump", "--summary", "--publics", "--symbols", pdb->string()},
                  {.time_limit = std::chrono::minutes(5), .output_limit = size_t{512} << 20U});
  if (listing && listing->find(format_guid(module.pdb_guid)) != std::string::npos) {
    // The linker's names come first, as in an object. Static functions have only the compiler's.
    for (const std::string_view kind : {"S_PUB32 ", "S_GPROC32 ", "S_LPROC32 "}) {
      add_records(*listing, kind, module);
    }
    sort_module(module);
  }
}

}  // namespace unspool
