#include "emu/inputs/packages.h"

#include <fmt/format.h>

#include "decode/image/binary.h"
#include "emu/inputs/unpacker.h"

namespace unspool {
namespace packages {
namespace {

/// As in a zip that holds a tar.gz that holds a wheel.
constexpr unsigned kDeepestNesting = 3;
/// With more members than this that are too large, the rest of a package is not read.
constexpr unsigned kFewBombs = 2;
/// Enough to tell what a member is.
constexpr size_t kStartSize = 4096;

using Buffer = std::vector<uint8_t>;

bool is_of_interest(Bytes start) {
  return looks_like_binary(start) || looks_like_case(start) || looks_like_package(start);
}

Result<Buffer> read_start(const Source& source) {
  Buffer start(kStartSize);
  return source(start).map([&](size_t count) {
    start.resize(count);
    return std::move(start);
  });
}

/// `size` is what the archive states, if it does. That may be a lie.
Result<FileContents> read_rest(Buffer start, const Source& source, std::optional<uint64_t> size) {
  constexpr size_t kStep = size_t{1} << 20U;
  const uint64_t limit = std::min(size.value_or(kLargestMember), kLargestMember);
  const Error too_large{fmt::format("too large: a member may have at most {} GiB", kLargestMember >> 30U)};
  if (size > kLargestMember) {
    return fail(too_large);
  }
  try {
    const auto bytes = std::make_shared<Buffer>(std::move(start));
    bytes->reserve(size.value_or(0) + 1);
    while (bytes->size() <= limit) {
      const size_t known = bytes->size();
      bytes->resize(std::min(known + kStep, limit + 1));
      const Result<size_t> count = source(std::span(*bytes).subspan(known));
      if (!count) {
        return fail(count.error());
      }
      bytes->resize(known + *count);
      if (*count == 0) {
        return FileContents{*bytes, bytes};
      }
    }
  } catch (const std::bad_alloc&) {
    return fail(no_memory_for_file(size.value_or(0)));
  }
  return fail(size ? Error{"too large: it is longer than the archive says"} : too_large);
}

/// Where in the outermost package something is.
struct Place {
  /// Members' names, from the outermost in.
  std::vector<std::string> names;
  /// The packages around it. A compressed tar is one.
  unsigned depth = 0;

  Place inside(const std::string& name) const {
    Place place = *this;
    place.names.push_back(name);
    return place;
  }

  std::string member() const {
    std::string text;
    for (const std::string& name : names) {
      text += (text.empty() ? "" : "(") + name;
    }
    return text + std::string(names.empty() ? 0 : names.size() - 1, ')');
  }
};

class Walk {
 public:
  Walk(const InputFile& file, const InputVisitor& visit) : file_(file), visit_(visit) {}

  void run(const FileContents& contents) {
    take({}, contents, nullptr);
    if (!has_given_any_) {
      give({}, unsupported("an archive with no Windows binary or case in it"));
    } else if (bombs_ > kFewBombs) {
      give({}, fail("the rest of it is not read, since so many members are too large"));
    }
  }

 private:
  void give(const Place& place, Result<Case> content) {
    const std::string member = place.member();
    const bool is_asked_for = member.empty() && !file_.is_from_folder;
    const bool is_skipped = !content && content.error().is_unsupported && !is_asked_for;
    has_given_any_ = has_given_any_ || !is_skipped;
    bombs_ += !content && content.error().message.starts_with("too large") ? 1U : 0U;
    visit_({member.empty() ? file_.path.string() : fmt::format("{}({})", file_.path.string(), member), member,
            std::move(content), is_skipped});
  }

  void take(Place place, const FileContents& contents, Allowance* outer) {
    if (contents.bytes.empty()) {
      return give(place, unsupported("the file is empty"));
    }
    if (!looks_like_package(contents.bytes)) {
      for (Input& input : read_inputs("", contents)) {
        give(input.member.empty() ? place : place.inside(input.member), std::move(input.content));
      }
      return;
    }
    if (++place.depth > kDeepestNesting) {
      return give(place, fail(fmt::format("too deep: archives may be nested {} deep", kDeepestNesting)));
    }
    Allowance allowance(contents.bytes.size(), outer);
    const Result<void> read = is_compressed(contents.bytes)
                                  ? take_compressed(place, contents.bytes, allowance)
                                  : take_archive(place, contents.bytes, allowance);
    if (!read) {
      give(place, fail(read.error()));
    }
  }

  Result<void> take_compressed(const Place& place, Bytes file, Allowance& allowance) {
    const Result<Source> unmetered = decompress(file);
    if (!unmetered) {
      return fail(unmetered.error());
    }
    const Source source = [&](std::span<uint8_t> buffer) {
      return (*unmetered)(buffer).and_then(
          [&](size_t count) { return allowance.spend(count).map([count] { return count; }); });
    };
    Result<Buffer> start = read_start(source);
    if (!start || !is_of_interest(*start)) {
      return start.map([](const Buffer& /*other*/) {});
    }
    if (!is_tar(*start)) {
      return read_rest(std::move(*start), source, std::nullopt).map([&](const FileContents& contents) {
        take(place, contents, &allowance);
      });
    }
    const Source from_start = [&](std::span<uint8_t> buffer) {
      std::ranges::copy(*start, buffer.begin());
      return start->empty() ? source(buffer) : Result<size_t>(std::exchange(*start, {}).size());
    };
    return MemberReader::open_tar(from_start).and_then([&](MemberReader reader) {
      return take_members(place, reader, allowance, false);
    });
  }

  Result<void> take_archive(const Place& place, Bytes file, Allowance& allowance) {
    if (is_empty_zip(file)) {
      return {};
    }
    return test_stated_sizes(file, allowance)
        .and_then([&] { return MemberReader::open(file); })
        .and_then([&](MemberReader reader) { return take_members(place, reader, allowance, true); });
  }

  /// Refuses a bomb before any of it is unpacked. A few members that are too large by themselves are left
  /// to be refused by themselves, and damage to be found in its turn.
  static Result<void> test_stated_sizes(Bytes file, Allowance allowance) {
    Result<MemberReader> reader = MemberReader::open(file);
    Allowance members(0, nullptr);
    uint64_t total = 0;
    uint64_t stated = 0;
    unsigned too_large = 0;
    while (const std::optional<MemberReader::Member> member =
               reader ? reader->next().value_or(std::nullopt) : std::nullopt) {
      // Data may shrink as much as it likes, since it is never unpacked.
      const uint64_t size = has_name_of_binary(member->name) ? member->size : 0;
      const Result<void> alone = allowance.test(size);
      total += alone ? size : 0;
      stated += alone && member->size <= kLargestTotal ? member->size : 0;
      if (stated > kLargestTotal) {
        return test_total(stated);
      }
      const Result<void> allowed = !alone && ++too_large > kFewBombs ? alone : allowance.test(total);
      if (Result<void> all = allowed.and_then([&] { return members.spend_on_member(); }); !all) {
        return all;
      }
    }
    return {};
  }

  /// In a stream, even a member that is passed over must be unpacked. That is paid for as it happens.
  Result<void> take_members(const Place& place, MemberReader& reader, Allowance& allowance, bool can_skip) {
    const Source source = [&](std::span<uint8_t> buffer) { return reader.read(buffer); };
    while (!allowance.is_used_up() && bombs_ <= kFewBombs) {
      const Result<std::optional<MemberReader::Member>> next =
          allowance.spend_on_member().and_then([&] { return reader.next(); });
      if (!next || !*next) {
        return next.map([](const auto& /*end*/) {});
      }
      const MemberReader::Member& member = **next;
      if (!member.is_file) {
        continue;
      }
      const Result<void> allowed = allowance.test(member.size);
      const bool may_be_data = can_skip && test_total(member.size) && !has_name_of_binary(member.name);
      Result<Buffer> start = allowed || may_be_data ? read_start(source) : fail(allowed.error());
      // What only has the name of a binary is read too, so that it is listed as skipped or damaged.
      if (start && !is_of_interest(*start) && !has_name_of_binary(member.name)) {
        continue;
      }
      start = allowed ? std::move(start) : fail(allowed.error());
      const Result<FileContents> contents =
          start ? read_member(std::move(*start), source, member.size, allowance, can_skip)
                : fail(start.error());
      if (contents) {
        take(place.inside(member.name), *contents, &allowance);
      } else {
        give(place.inside(member.name), fail(contents.error()));
      }
      if (!can_skip && (!allowed || reader.is_broken())) {
        return {};
      }
    }
    return {};
  }

  /// The holes of a sparse member come from nowhere, so a stream pays for a member's size too, less what it
  /// has paid while reading it.
  static Result<FileContents> read_member(Buffer start, const Source& source, uint64_t size,
                                          Allowance& allowance, bool can_skip) {
    const uint64_t before = allowance.spent();
    Result<FileContents> contents = read_rest(std::move(start), source, size);
    const uint64_t paid = can_skip ? 0 : allowance.spent() - before;
    const Result<void> allowed = allowance.spend(size - std::min(size, paid));
    return allowed || !contents ? contents : fail(allowed.error());
  }

  const InputFile& file_;
  const InputVisitor& visit_;
  bool has_given_any_ = false;
  unsigned bombs_ = 0;
};

}  // namespace
}  // namespace packages

bool looks_like_package(Bytes file) {
  // A tar starts with a name, which may be anything.
  return packages::is_tar(file) || packages::is_zip(file) || packages::is_compressed(file);
}

void for_each_input(const InputFile& file, const InputVisitor& visit) {
  const Result<FileContents> contents = file.error ? fail(*file.error) : read_file(file.path);
  if (contents && looks_like_package(contents->bytes)) {
    return packages::Walk(file, visit).run(*contents);
  }
  for (Input& input : read_inputs(file, contents)) {
    visit(std::move(input));
  }
}

}  // namespace unspool
