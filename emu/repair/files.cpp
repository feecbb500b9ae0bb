#include "emu/repair/files.h"

#include <fmt/format.h>

#include "decode/build/writers.h"
#include "decode/image/binary.h"
#include "decode/image/coff_object.h"
#include "emu/inputs/inputs.h"

namespace unspool {
namespace {

/// The error of a rebuilder, or the module in some new bytes, which it keeps alive.
Result<Module> read_written(Result<FileBytes> bytes) {
  if (!bytes) {
    return fail(bytes.error());
  }
  const auto written = std::make_shared<const FileBytes>(std::move(*bytes));
  return read_module(*written).map([&](Module module) {
    module.storage.push_back(written);
    return module;
  });
}

class FileRepairer {
 public:
  FileRepairer(Checker& checker, const FileRepairOptions& options) : checker_(checker), options_(options) {}

  /// The new bytes are the `file` of the resulting module.
  Result<Repair> repair_binary(const Module& module) {
    return repair_module(
        module, checker_, options_.checking,
        [this](const Module& old, const TableEdit& edit) { return read_written(write(old, edit)); });
  }

  Result<Repair> repair_case(const Case& subject) {
    const auto rebuild = [](const Module& old, const TableEdit& edit) {
      const std::string text = write_case({edit_module(old, edit, *first_free_address(old))});
      return read_case(as_bytes(text)).map([](Case again) { return std::move(again.module); });
    };
    return repair_module(subject.module, checker_, subject.with_convention(options_.checking), rebuild);
  }

  FileBytes write_repaired_case(Case subject, const Module& repaired) {
    subject.module = repaired;
    if (subject.expected) {
      subject.expected = Expectation::of(checker_.check(repaired, subject.with_convention({})));
    }
    const std::string text = write_case(subject);
    return {text.begin(), text.end()};
  }

  Result<RepairedFile> repair_library(const std::string& name, Bytes file) {
    Result<std::vector<ArchiveMember>> members = read_archive(file);
    if (!members) {
      return fail(members.error());
    }
    RepairedFile result;
    for (ArchiveMember& member : *members) {
      if (!looks_like_object(member.data) || is_import_stub(member.data)) {
        continue;
      }
      Result<Repair> repair =
          read_module(member.data).and_then([this](const Module& module) { return repair_binary(module); });
      member.data = repair ? repair->module.file : member.data;
      result.parts.push_back({fmt::format("{}({})", name, member.name), member.name, std::move(repair)});
    }
    const bool has_changed = std::ranges::any_of(
        result.parts, [](const RepairedFile::Part& part) { return part.repair && part.repair->has_changed; });
    Result<FileBytes> bytes =
        has_changed ? write_archive(file, *members) : FileBytes(file.begin(), file.end());
    return std::move(bytes).map([&](FileBytes library) {
      result.bytes = std::move(library);
      return std::move(result);
    });
  }

 private:
  Result<FileBytes> write(const Module& module, const TableEdit& edit) const {
    const Bytes file = module.file;
    if (looks_like_object(file)) {
      return write_object(file, edit);
    }
    if (is_signed_image(file) && !options_.may_drop_signature) {
      return fail(
          "the image is signed, and new tables would void that: give --drop-signature, and sign it again");
    }
    return write_image(module, edit);
  }

  Checker& checker_;
  const FileRepairOptions& options_;
};

}  // namespace

Result<RepairedFile> repair_file(const std::string& name, Bytes file, Checker& checker,
                                 const FileRepairOptions& options) {
  FileRepairer repairer(checker, options);
  if (looks_like_archive(file)) {
    return repairer.repair_library(name, file);
  }
  const Result<Case> input = std::move(read_inputs(name, file).front().content);
  if (!input) {
    return fail(input.error());
  }
  const bool is_case = !looks_like_binary(file);
  Result<Repair> repair = is_case ? repairer.repair_case(*input) : repairer.repair_binary(input->module);
  if (!repair) {
    return fail(repair.error());
  }
  const Bytes bytes = is_case ? file : repair->module.file;
  RepairedFile result{is_case && repair->has_changed ? repairer.write_repaired_case(*input, repair->module)
                                                     : FileBytes(bytes.begin(), bytes.end())};
  result.parts.push_back({name, "", std::move(repair)});
  return result;
}

}  // namespace unspool
