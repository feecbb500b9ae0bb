#include "emu/inputs/inputs.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <deque>
#include <set>

#include "decode/image/binary.h"
#include "emu/host/text.h"
#include "emu/inputs/names.h"

namespace unspool {
namespace {

namespace fs = std::filesystem;

/// Lists folders and all below them.
class FolderSearch {
 public:
  explicit FolderSearch(std::vector<InputFile>& files) : files_(files) {}

  /// Links wait until the end, so that a file goes by its real name if it has one in the folder.
  void run(const fs::path& folder) {
    for (links_ = {folder}; !links_.empty(); links_.pop_front()) {
      list(links_.front());
    }
  }

 private:
  void skip(const fs::path& path, std::string reason) {
    files_.push_back({path, true, Error{std::move(reason), true}});
  }

  void list(const fs::path& folder) {
    struct stat status{};
    if (stat(folder.c_str(), &status) == 0 && !searched_.emplace(status.st_dev, status.st_ino).second) {
      return skip(folder, "it leads to a folder that has been searched already");
    }
    std::vector<fs::path> paths;
    std::error_code error;
    for (fs::directory_iterator entry(folder, error); !error && entry != fs::directory_iterator();
         entry.increment(error)) {
      paths.push_back(entry->path());
    }
    if (error) {
      files_.push_back({folder, true, Error{"cannot be listed: " + error.message()}});
    }
    std::ranges::sort(paths);
    for (const fs::path& path : paths) {
      const bool is_link = fs::is_symlink(path, error);
      if (fs::is_regular_file(path, error)) {
        files_.push_back({path, true, std::nullopt});
      } else if (fs::is_directory(path, error)) {
        is_link ? links_.push_back(path) : list(path);
      } else if (is_link && !fs::exists(path, error)) {
        skip(path, "a link that leads nowhere");
      }
    }
  }

  std::vector<InputFile>& files_;
  std::deque<fs::path> links_;
  std::set<std::pair<dev_t, ino_t>> searched_;
};

std::vector<Input> only(const std::string& name, Result<Case> content) {
  std::vector<Input> inputs;
  inputs.push_back({name, "", std::move(content)});
  return inputs;
}

}  // namespace

std::vector<InputFile> list_files(const std::vector<std::string>& paths) {
  std::vector<InputFile> files;
  FolderSearch search(files);
  for (const std::string& path : paths) {
    std::error_code ignored;
    if (!is_standard_input(path) && fs::is_directory(path, ignored)) {
      search.run(path);
    } else {
      files.push_back({path, false, std::nullopt});
    }
  }
  return files;
}

bool has_name_of_binary(std::string_view name) {
  const std::string lower = to_lower(name.substr(0, name.find_last_not_of(')') + 1));
  const auto ends_it = [&](std::string_view ending) { return lower.ends_with(ending); };
  return std::ranges::any_of(
      std::to_array({".dll", ".exe", ".sys", ".efi",   ".pyd", ".node", ".ocx", ".obj", ".o",   ".lib",
                     ".a",   ".zip", ".whl", ".nupkg", ".pyz", ".tar",  ".tgz", ".7z",  ".msi", ".cab"}),
      ends_it);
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

std::vector<Input> read_inputs(const std::string& name, const FileContents& contents) {
  std::vector<Input> inputs = read_inputs(name, contents.bytes);
  std::vector<const Module*> modules;
  for (Input& input : inputs) {
    if (input.content) {
      modules.push_back(&input.content->module);
      input.content->module.storage.push_back(contents.owner);
    }
  }
  if (modules.size() > 1) {
    prepare_names(modules);
  }
  return inputs;
}

std::vector<Input> read_inputs(const InputFile& file, const Result<FileContents>& contents) {
  std::vector<Input> inputs = contents ? read_inputs(file.path.string(), *contents)
                                       : only(file.path.string(), fail(contents.error()));
  for (Input& input : inputs) {
    if (input.content) {
      add_pdb_names(file.path, input.content->module);
    } else if (file.is_from_folder) {
      input.is_skipped = input.content.error().is_unsupported || (contents && contents->bytes.empty());
    }
  }
  return inputs;
}

std::vector<Input> read_inputs(const InputFile& file) {
  return read_inputs(file, file.error ? fail(*file.error) : read_file(file.path));
}

Input read_raw_input(const std::string& code, const std::string& rows, uint64_t base) {
  const Result<FileContents> buffer = read_file(code);
  if (!buffer || buffer->bytes.empty()) {
    return {code, "", fail(buffer ? Error{"the file is empty"} : buffer.error())};
  }
  const Result<FileContents> table = rows.empty() ? FileContents() : read_file(rows);
  if (!table) {
    return {rows, "", fail(table.error())};
  }
  if (table->bytes.size() % sizeof(RuntimeFunction) != 0) {
    return {rows, "",
            fail(fmt::format("not a table: a RUNTIME_FUNCTION has {} bytes, and the file has {}",
                             sizeof(RuntimeFunction), table->bytes.size()))};
  }
  std::vector<RuntimeFunction> entries;
  for (size_t offset = 0; offset < table->bytes.size(); offset += sizeof(RuntimeFunction)) {
    entries.push_back(field<RuntimeFunction>(table->bytes, offset));
  }
  Module module = module_from_buffer(buffer->bytes, entries);
  module.image_base = base;
  module.storage.push_back(buffer->owner);
  return {code, "", Case{std::move(module)}};
}

std::string describe_error(std::string_view name, const Error& error) {
  const bool has_position = !error.message.empty() && error.message[0] >= '0' && error.message[0] <= '9';
  return printable(fmt::format("{}:{}{}", name, has_position ? "" : " ", error.message));
}

}  // namespace unspool
