#include "emu/repair/files.h"

#include <fmt/format.h>

#include "decode/build/writers.h"
#include "decode/image/binary.h"
#include "decode/image/coff_object.h"
#include "emu/inputs/inputs.h"

namespace unspool {
namespace {

using SharedBytes = std::shared_ptr<const FileBytes>;

class FileRepairer {
 public:
  FileRepairer(Checker& checker, const FileRepairOptions& options) : checker_(checker), options_(options) {}

  /// `written` becomes the new file, if there is one.
  Result<Repair> repair_binary(Bytes file, const Module& module, SharedBytes& written) {
    const auto rebuild = [&](const TableEdit& edit) -> Result<Module> {
      Result<FileBytes> bytes = write(file, module, edit);
      if (!bytes) {
        return fail(bytes.error());
      }
      written = std::make_shared<const FileBytes>(std::move(*bytes));
      return read_module(*written).map([&](Module rebuilt) {
        rebuilt.storage.push_back(written);
        return rebuilt;
      });
    };
    return repair_module(module, checker_, options_.checking, rebuild);
  }

  Result<Repair> repair_case(const Case& subject, SharedBytes& written) {
    Case repaired = subject;
    const auto rebuild = [&](const TableEdit& edit) -> Result<Module> {
      repaired.module = edit_module(subject.module, edit, *first_free_address(subject.module));
      return read_case(as_bytes(write_case(repaired))).map([](Case again) { return std::move(again.module); });
    };
    Result<Repair> result = repair_module(subject.module, checker_, subject.with_convention(options_.checking), rebuild);
    if (result && result->has_changed) {
      if (repaired.expected) {
        repaired.expected = Expectation::of(checker_.check(result->module, subject.with_convention({})));
      }
      const std::string text = write_case(repaired);
      written = std::make_shared<const FileBytes>(text.begin(), text.end());
    }
    return result;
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
      SharedBytes written;
      Result<Repair> repair = read_module(member.data).and_then([&](const Module& module) {
        return repair_binary(member.data, module, written);
      });
      // The repaired module keeps these bytes alive.
      member.data = repair && repair->has_changed ? *written : member.data;
      result.parts.push_back({fmt::format("{}({})", name, member.name), member.name, std::move(repair)});
    }
    const bool has_changed = std::ranges::any_of(
        result.parts, [](const RepairedFile::Part& part) { return part.repair && part.repair->has_changed; });
    Result<FileBytes> bytes = has_changed ? write_archive(file, *members) : FileBytes(file.begin(), file.end());
    return std::move(bytes).map([&](FileBytes library) {
      result.bytes = std::move(library);
      return std::move(result);
    });
  }

 private:
  Result<FileBytes> write(Bytes file, const Module& module, const TableEdit& edit) const {
    if (looks_like_object(file)) {
      return write_object(file, edit);
    }
    if (is_signed_image(file) && !options_.may_drop_signature) {
      return fail("the image is signed, and new tables would void that: give --drop-signature, and sign it again");
    }
    return write_image(file, module, edit);
  }

  Checker& checker_;
  const FileRepairOptions& options_;
};

}  // namespace

Result<RepairedFile> repair_file(const std::string& name, Bytes file, Checker& checker, const FileRepairOptions& options) {
  FileRepairer repairer(checker, options);
  if (looks_like_archive(file)) {
    return repairer.repair_library(name, file);
  }
  const Result<Case> input = std::move(read_inputs(name, file).front().content);
  if (!input) {
    return fail(input.error());
  }
  SharedBytes written;
  Result<Repair> repair = looks_like_binary(file) ? repairer.repair_binary(file, input->module, written)
                                                  : repairer.repair_case(*input, written);
  if (!repair) {
    return fail(repair.error());
  }
  RepairedFile result{repair->has_changed ? *written : FileBytes(file.begin(), file.end())};
  result.parts.push_back({name, "", std::move(repair)});
  return result;
}

}  // namespace unspool
