#include "decode/image/binary.h"

#include <array>

#include "decode/image/archive.h"
#include "decode/image/coff_object.h"
#include "decode/image/pe_image.h"

namespace unspool {
namespace {

using namespace std::string_view_literals;

struct ForeignFormat {
  std::string_view magic;
  std::string_view description;
};

constexpr std::array<ForeignFormat, 8> kForeignFormats = {{
    {"\177ELF", "an ELF file, not a Windows (PE or COFF) binary"},
    {"\xcf\xfa\xed\xfe", "a Mach-O file, not a Windows (PE or COFF) binary"},
    {"\xca\xfe\xba\xbe", "a Mach-O or Java class file, not a Windows (PE or COFF) binary"},
    {"BC\xc0\xde", "LLVM bitcode (an LTO object): it holds no machine code, so check the linked image"},
    {"\0asm"sv, "a WebAssembly module, not a Windows (PE or COFF) binary"},
    {"PK\3\4", "a zip archive: unpack it first"},
    {"\x1f\x8b", "a gzip file: unpack it first"},
    {"Microsoft C/C++ MSF", "a PDB file: it holds no code, so check the image that it belongs to"},
}};

const ForeignFormat* foreign_format(Bytes file) {
  const auto* found = std::ranges::find_if(
      kForeignFormats, [&](const ForeignFormat& format) { return as_text(file).starts_with(format.magic); });
  return found != kForeignFormats.end() ? found : nullptr;
}

bool looks_like_image(Bytes file) {
  return as_text(file).starts_with("MZ");
}

/// GNU import libraries hold ordinary objects: a jump through .idata for each function.
bool belongs_to_import_library(const Module& module) {
  return module.table.empty() && std::ranges::any_of(module.sections, [](const Section& section) {
           return section.name.starts_with(".idata$");
         });
}

Result<std::vector<Member>> read_library(Bytes file) {
  const Result<std::vector<ArchiveMember>> archive = read_archive(file);
  if (!archive) {
    return fail(archive.error());
  }
  std::vector<Member> members;
  bool has_imports = false;
  for (const auto& [name, data] : *archive) {
    if (is_import_stub(data)) {
      has_imports = true;
    } else if (looks_like_object(data) || foreign_format(data) != nullptr) {
      Result<Module> module = read_module(data);
      if (module && belongs_to_import_library(*module)) {
        has_imports = true;
      } else {
        members.push_back({name, std::move(module)});
      }
    }
  }
  if (members.empty()) {
    return unsupported(has_imports ? "an import library: it holds no code, so check the DLL that it names"
                                   : "an archive with no object files in it");
  }
  if (std::ranges::none_of(members, [](const Member& member) { return member.module.has_value(); })) {
    Error error = members.front().module.error();
    error.message = "no member can be read; " + members.front().name + ": " + error.message;
    return fail(error);
  }
  return members;
}

}  // namespace

bool looks_like_binary(Bytes file) {
  return looks_like_image(file) || looks_like_object(file) || looks_like_archive(file);
}

Result<Module> read_module(Bytes file) {
  if (file.empty()) {
    return fail("the file is empty");
  }
  if (looks_like_image(file)) {
    return read_pe_image(file);
  }
  if (looks_like_object(file)) {
    return read_coff_object(file);
  }
  if (const ForeignFormat* format = foreign_format(file)) {
    return unsupported(std::string(format->description));
  }
  return unsupported("not a binary: no PE image, COFF object or static library starts this way");
}

Result<std::vector<Member>> read_modules(Bytes file) {
  if (looks_like_archive(file)) {
    return read_library(file);
  }
  Result<Module> module = read_module(file);
  if (!module) {
    return fail(module.error());
  }
  std::vector<Member> members;
  members.push_back({"", std::move(module)});
  return members;
}

}  // namespace unspool
