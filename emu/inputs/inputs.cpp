#include "emu/inputs/inputs.h"

#include <fmt/format.h>

#include "decode/image/binary.h"
#include "emu/host/files.h"
#include "emu/host/text.h"
#include "emu/inputs/names.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

void list_folder(const fs::path& folder, std::vector<InputFile>& files) {
  std::vector<fs::path> paths;
  std::error_code error;
  for (fs::directory_iterator entry(folder, error); !error && entry != fs::directory_iterator();
       entry.increment(error)) {
    paths.push_back(entry->path());
  }
  if (error) {
    files.push_back({folder, true, Error{"cannot be listed: " + error.message()}});
  }
  std::ranges::sort(paths);
  for (const fs::path& path : paths) {
    if (fs::is_directory(fs::symlink_status(path, error))) {
      list_folder(path, files);
    } else if (fs::is_regular_file(path, error)) {
      files.push_back({path, true, std::nullopt});
    }
  }
}

std::vector<Input> only(const std::string& name, Result<Case> content) {
  std::vector<Input> inputs;
  inputs.push_back({name, "", std::move(content)});
  return inputs;
}

}  // namespace

std::vector<InputFile> list_files(const std::vector<std::string>& paths) {
  std::vector<InputFile> files;
  for (const std::string& path : paths) {
    std::error_code ignored;
    if (fs::is_directory(path, ignored)) {
      list_folder(path, files);
    } else {
      files.push_back({path, false, std::nullopt});
    }
  }
  return files;
}

std::vector<Input> read_inputs(const std::string& name, Bytes bytes) {
  // The name only decides which error a file gets that is neither.
  const bool named_as_case = to_lower(name).ends_with(".case") && !bytes.empty();
  if (!looks_like_binary(bytes) && (named_as_case || looks_like_case(bytes))) {
    return only(name, read_case(bytes));
  }
  Result<std::vector<Member>> members = read_modules(bytes);
  if (!members) {
    return only(name, fail(members.error()));
  }
  std::vector<Input> inputs;
  for (Member& member : *members) {
    const bool is_skipped = !member.module && member.module.error().is_unsupported;
    inputs.push_back({member.name.empty() ? name : fmt::format("{}({})", name, member.name), member.name,
                      std::move(member.module).map([](Module module) { return Case{std::move(module)}; }),
                      is_skipped});
  }
  return inputs;
}

std::vector<Input> read_inputs(const InputFile& file) {
  const Result<FileContents> contents = file.error ? fail(*file.error) : read_file(file.path);
  std::vector<Input> inputs = contents ? read_inputs(file.path.string(), contents->bytes)
                                       : only(file.path.string(), fail(contents.error()));
  std::vector<const Module*> modules;
  for (Input& input : inputs) {
    if (input.content) {
      modules.push_back(&input.content->module);
      input.content->module.storage.push_back(contents->owner);
      add_pdb_names(file.path, input.content->module);
    } else if (file.is_from_folder) {
      input.is_skipped = input.content.error().is_unsupported || (contents && contents->bytes.empty());
    }
  }
  if (modules.size() > 1) {
    prepare_names(modules);
  }
  return inputs;
}

std::string describe_error(std::string_view name, const Error& error) {
  const bool has_position = !error.message.empty() && error.message[0] >= '0' && error.message[0] <= '9';
  return printable(fmt::format("{}:{}{}", name, has_position ? "" : " ", error.message));
}

}  // namespace unspool
