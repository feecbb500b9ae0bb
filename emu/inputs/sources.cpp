#include "emu/inputs/sources.h"

#include <fmt/format.h>

#include "emu/host/files.h"
#include "emu/host/subprocess.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::count(words, word) > 0;
}

/// A binary can name any file, and reports quote it. So only what is named as source code is ever read.
bool has_source_name(const fs::path& path) {
  return has_assembly_name(path) || is_one_of(to_lower(path.extension().string()),
                                              {".c", ".cc", ".cpp", ".cxx", ".h", ".hh", ".hpp", ".inl",
                                               ".rs", ".go", ".zig", ".d", ".pas", ".adb", ".f90"});
}

/// Trees move between building and checking, and a relative path counts from wherever the assembler ran. So
/// the longest end of the path that exists from here, or from the binary's folder or one above it, is taken.
std::optional<fs::path> locate_source(std::string recorded, const fs::path& binary) {
  constexpr size_t kMostLevels = 32;
  std::ranges::replace(recorded, '\\', '/');
  std::error_code ignored;
  std::vector<fs::path> folders = {fs::current_path(ignored)};
  for (fs::path folder = fs::absolute(binary, ignored); folder.has_relative_path() && folders.size() < 4;) {
    folders.push_back(folder = folder.parent_path());
  }
  std::string_view rest = recorded;
  for (size_t level = 0; level < kMostLevels && !rest.empty(); ++level) {
    for (const fs::path& folder : folders) {
      if (fs::is_regular_file(folder / rest, ignored)) {
        return fs::weakly_canonical(folder / rest, ignored);
      }
    }
    rest.remove_prefix(std::min(rest.find('/'), rest.size() - 1) + 1);
  }
  return std::nullopt;
}

/// The path from `folder`, if it lies below that.
std::optional<std::string> path_below(const fs::path& folder, const fs::path& path) {
  const fs::path relative = path.lexically_relative(folder);
  return relative.empty() || *relative.begin() == ".." ? std::nullopt : std::optional(relative.string());
}

std::vector<std::string> split_lines(std::string_view text) {
  std::vector<std::string> lines;
  while (!text.empty()) {
    lines.emplace_back(text.substr(0, std::min(text.find('\n'), text.size() - 1) + 1));
    text.remove_prefix(lines.back().size());
  }
  return lines;
}

std::string_view without_blanks(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t\r\n"), text.size()));
  return text.substr(0, text.find_last_not_of(" \t\r\n") + 1);
}

/// NASM and MASM share ".asm", and NASM's sources are also named ".s". Their first telling line decides.
std::optional<Syntax> syntax_of(const SourceFile& file) {
  const std::string extension = to_lower(fs::path(file.path).extension().string());
  if (!has_assembly_name(file.path)) {
    return std::nullopt;
  }
  for (const std::string& line : file.lines) {
    const std::string text = to_lower(without_blanks(line));
    const std::string_view word = std::string_view(text).substr(0, text.find_first_of(" \t"));
    if (is_one_of(word, {"section", "global", "default", "bits", "%include", "%macro", "%define"})) {
      return Syntax::kNasm;
    }
    if (is_one_of(word, {".code", "option", "public"}) || text.ends_with(" endp") ||
        text.ends_with("\tendp")) {
      return Syntax::kMasm;
    }
    if (is_one_of(word, {".text", ".globl", ".global", ".section", ".intel_syntax"})) {
      return Syntax::kGas;
    }
  }
  return extension == ".masm" ? Syntax::kMasm : extension.starts_with(".s") ? Syntax::kGas : Syntax::kNasm;
}

}  // namespace

bool has_assembly_name(const fs::path& path) {
  return is_one_of(to_lower(path.extension().string()),
                   {".s", ".sx", ".asm", ".nasm", ".masm", ".yasm", ".inc"});
}

std::optional<Syntax> syntax_from_name(std::string_view name) {
  constexpr std::array<std::string_view, 3> kNames = {"gas", "nasm", "masm"};
  const auto* found = std::ranges::find(kNames, name);
  return found != kNames.end() ? std::optional(static_cast<Syntax>(found - kNames.begin())) : std::nullopt;
}

const LineTable& Sources::table() {
  if (!table_) {
    table_ = read_line_table(module_);
  }
  return *table_;
}

const SourceFile& Sources::file(const std::string& recorded) {
  const auto [known, is_new] = files_.try_emplace(recorded);
  SourceFile& file = known->second;
  if (!is_new) {
    return file;
  }
  std::error_code ignored;
  const std::optional<fs::path> found =
      has_source_name(recorded) ? locate_source(recorded, binary_) : std::nullopt;
  const fs::path path = found.value_or(fs::path(recorded).lexically_normal());
  file.path = path_below(fs::current_path(ignored), path).value_or(path.string());
  if (const Result<FileContents> contents = found ? read_file(*found) : fail("")) {
    file.lines = split_lines(as_text(contents->bytes));
  }
  file.syntax = syntax_of(file);
  return file;
}

const SourceFile* Sources::file_at(Rva rva) {
  const LineTable::Row* row = table().find(rva);
  return row != nullptr ? &file(table_->path(*row)) : nullptr;
}

std::string Sources::declared_file() const {
  constexpr uint8_t kFileClass = 103;
  const Result<ObjectFile> object =
      looks_like_object(module_.file) ? read_placed_object(module_.file) : fail("");
  if (!object || object->symbols.empty() || object->symbols.front().storage_class != kFileClass) {
    return "";
  }
  const size_t size = object->header.symbol_size();
  const Bytes name =
      head(tail(module_.file, object->header.symbol_table + size), object->symbols.front().aux_count * size);
  // GNU as keeps a long name in the string table.
  const uint64_t strings = object->header.symbol_table + (object->symbols.size() * size);
  const bool is_long = field<uint32_t>(name, 0) == 0 && field<uint32_t>(name, 4) != 0;
  const std::string path(c_string(is_long ? tail(module_.file, strings + field<uint32_t>(name, 4)) : name));
  return has_source_name(path) ? path : "";
}

const SourceFile& Sources::likely_file() {
  if (likely_file_ != nullptr) {
    return *likely_file_;
  }
  std::string path = declared_file();
  std::error_code ignored;
  // Build systems add ".obj" to the source's name, or put it in place of the extension.
  for (const char* extension : {"", ".s", ".S", ".asm", ".nasm", ".masm"}) {
    const fs::path sibling = fs::path(binary_).replace_extension(extension);
    path = path.empty() && has_assembly_name(sibling) && fs::is_regular_file(sibling, ignored)
               ? sibling.string()
               : path;
  }
  return *(likely_file_ = &file(path));
}

std::optional<Syntax> Sources::syntax_at(Rva rva) {
  if (const SourceFile* source = file_at(rva);
      source != nullptr && (!source->syntax || !source->lines.empty())) {
    return source->syntax;
  }
  if (!object_syntax_) {
    object_syntax_ = syntax_by_marks();
  }
  return *object_syntax_;
}

std::optional<Syntax> Sources::syntax_by_marks() {
  const Result<ObjectFile> object =
      looks_like_object(module_.file) ? read_placed_object(module_.file) : fail("");
  const auto has_symbol = [&](std::string_view name) {
    return object && std::ranges::count(object->symbols, name, &coff::SymbolRecord::name) > 0;
  };
  if (has_symbol(".absolut")) {
    return Syntax::kNasm;
  }
  if (const std::string declared = declared_file(); !declared.empty()) {
    return file(declared).syntax;
  }
  // GNU as and LLVM's assembler always make a .bss section, and the assemblers for MASM's syntax do not.
  return (has_symbol("@feat.00") || has_symbol("@comp.id")) && !has_symbol(".bss") ? Syntax::kMasm
                                                                                   : Syntax::kGas;
}

/// A module has names from a PDB only if that is the one of its own build.
void Sources::add_pdb_lines(const ModuleReport& report) {
  constexpr size_t kAtOnce = 20'000;
  const bool has_pdb = std::ranges::count(module_.symbols, SymbolKind::kDebug, &Symbol::kind) > 0;
  const std::vector<fs::path> tools = has_pdb ? find_programs("llvm-symbolizer") : std::vector<fs::path>();
  std::vector<Rva> addresses;
  for (const FunctionReport& function :
       tools.empty() ? std::span<const FunctionReport>() : report.functions) {
    std::ranges::transform(function.findings, std::back_inserter(addresses), &Finding::location);
  }
  for (size_t first = 0; first < addresses.size(); first += kAtOnce) {
    Command command = {
        tools.back().string(), "--no-inlines",       "--functions=none",   "--addresses",
        "--pretty-print",      "--relative-address", "--output-style=GNU", "--obj=" + binary_.string()};
    for (const Rva rva : std::span(addresses).subspan(first, std::min(kAtOnce, addresses.size() - first))) {
      command.push_back(fmt::format("{:#x}", rva));
    }
    // Each answer is "0xADDRESS: FILE:LINE", as addr2line has it.
    for (const std::string& answer :
         split_lines(run_program(command, {.output_limit = size_t{64} << 20U}).value_or(""))) {
      const std::string_view text = without_blanks(answer);
      const size_t path_at = text.find(": ");
      const size_t line_at = text.rfind(':');
      const std::optional<uint64_t> rva = parse_number(text.substr(0, path_at));
      if (rva && path_at != std::string_view::npos && line_at > path_at + 1) {
        table_->add({{static_cast<Rva>(*rva), static_cast<Rva>(*rva + 1)},
                     table_->add_file(std::string(text.substr(path_at + 2, line_at - path_at - 2))),
                     static_cast<uint32_t>(parse_number(text.substr(line_at + 1)).value_or(0))});
      }
    }
  }
  table_->sort();
}

void Sources::add_lines(ModuleReport& report) {
  constexpr size_t kLongestQuote = 200;
  if (std::ranges::all_of(report.functions,
                          [](const FunctionReport& function) { return function.findings.empty(); })) {
    return;
  }
  if (table().rows().empty()) {
    add_pdb_lines(report);
  }
  for (FunctionReport& function : report.functions) {
    for (Finding& finding : function.findings) {
      if (const LineTable::Row* row = table_->find(finding.location())) {
        const SourceFile& source = file(table_->path(*row));
        const std::string_view text =
            row->line <= source.lines.size() ? without_blanks(source.lines[row->line - 1]) : "";
        finding.source = SourceLine{source.path, row->line, std::string(text.substr(0, kLongestQuote))};
      }
    }
  }
}

std::string path_in_repository(const std::string& path) {
  std::error_code ignored;
  const fs::path whole = fs::absolute(path, ignored);
  for (fs::path folder = whole; folder.has_relative_path() && fs::exists(whole, ignored);) {
    folder = folder.parent_path();
    if (fs::exists(folder / ".git", ignored)) {
      return path_below(folder, whole).value_or(path);
    }
  }
  return path;
}

}  // namespace unspool
