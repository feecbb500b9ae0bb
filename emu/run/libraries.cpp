#include "emu/run/libraries.h"

#include <fmt/format.h>

#include <set>

#include "decode/image/pe_image.h"
#include "emu/host/files.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

Result<Library> read_library(const std::filesystem::path& path) {
  const Result<FileContents> file = read_file(path);
  if (!file) {
    return fail(file.error());
  }
  Result<Module> module =
      as_text(file->bytes).starts_with("MZ") ? read_pe_image(file->bytes) : fail("not a DLL");
  if (!module) {
    return fail(module.error());
  }
  module->storage.push_back(file->owner);
  Library library{to_lower(path.filename().string()), std::move(*module)};
  library.linkage = read_linkage(library.module);
  if (!library.linkage.is_dll) {
    return fail("a program, not a DLL");
  }
  if (is_kernel_library(library.name)) {
    return fail("it needs a kernel, so unspool stands in for it: leave it out");
  }
  return library;
}

std::set<std::string> forward_targets(const Library& library) {
  std::set<std::string> names;
  for (const auto& [name, place] : library.linkage.exports) {
    if (!place.forward.empty()) {
      names.insert(forwarded_to(place.forward).dll);
    }
  }
  // The text is the file's, and must not lead out of its folder.
  std::erase_if(names, [](const std::string& name) { return name.find('/') != std::string::npos; });
  return names;
}

}  // namespace

bool is_kernel_library(std::string_view name) {
  return name == "ntdll.dll" || name == "kernel32.dll" || name == "kernelbase.dll" ||
         name.starts_with("api-ms-win-core-");
}

Result<std::vector<Library>> read_libraries(const std::vector<std::string>& paths) {
  std::vector<Library> libraries;
  const auto has = [&](const std::string& name) {
    return std::ranges::count(libraries, name, &Library::name) > 0;
  };
  for (const std::string& path : paths) {
    Result<Library> library = read_library(path);
    if (!library || has(library->name)) {
      return fail(fmt::format("{}: {}", path,
                              library ? "a DLL of that name is given twice" : library.error().message));
    }
    libraries.push_back(std::move(*library));
  }
  for (size_t index = 0; index < paths.size(); ++index) {
    for (const std::string& name : forward_targets(libraries[index])) {
      const std::filesystem::path path = std::filesystem::path(paths[index]).replace_filename(name);
      if (Result<Library> library = has(name) ? fail("given") : read_library(path)) {
        library->is_fallback = true;
        libraries.push_back(std::move(*library));
      }
    }
  }
  return libraries;
}

}  // namespace unspool
