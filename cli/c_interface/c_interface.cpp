#include <pthread.h>

#include <csignal>

#include "cli/c_interface/unspool.h"
#include "cli/commands/checking.h"
#include "cli/commands/input_checker.h"
#include "emu/host/guest.h"
#include "emu/repair/files.h"
#include "emu/repair/jit_tables.h"

namespace unspool::cli {
namespace {

static_assert(sizeof(unspool_row) == sizeof(RuntimeFunction));

constexpr const char* kBufferName = "buffer";

/// Adds its results to the report. An error stands for all that it has not done.
using Work = std::function<Result<void>(ReportSession& session)>;

/// A stream into memory that `unspool_free` can release.
class ReportText {
 public:
  ReportText() : stream_(open_memstream(&text_, &size_)) {
    if (stream_ == nullptr) {
      throw std::bad_alloc();
    }
  }
  ~ReportText() {
    std::fclose(stream_);
    std::free(text_);
  }
  ReportText(const ReportText&) = delete;
  ReportText& operator=(const ReportText&) = delete;

  std::FILE* stream() const { return stream_; }

  char* copy() {
    char* whole = std::fflush(stream_) == 0 && std::ferror(stream_) == 0 ? strdup(text_) : nullptr;
    return whole != nullptr ? whole : throw std::bad_alloc();
  }

 private:
  char* text_ = nullptr;
  size_t size_ = 0;
  std::FILE* stream_;
};

class Call {
 public:
  /// `subject` names the input in an error.
  Call(const char* subject, Work work)
      : subject_(subject != nullptr ? subject : ""), work_(std::move(work)) {}

  /// On a thread of its own, the work does not depend on the size of the caller's stack, and leaves nothing
  /// in the caller's thread. Signals are blocked there, so that a write that fails is an error like others.
  int run(char** json_report) {
    constexpr size_t kStackSize = size_t{16} << 20U;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, kStackSize);
    // The thread works on this object, so the caller must not be cancelled while it waits.
    int cancellation = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancellation);
    pthread_t thread{};
    if (pthread_create(&thread, &attributes, start, this) == 0) {
      pthread_join(thread, nullptr);
    } else {
      report_failure("out of memory: no thread can be started", Exit::kBadInput);
    }
    pthread_setcancelstate(cancellation, nullptr);
    pthread_attr_destroy(&attributes);
    if (json_report != nullptr) {
      *json_report = report_;
    } else {
      std::free(report_);
    }
    return static_cast<int>(status_);
  }

 private:
  static void* start(void* call) noexcept {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
    static_cast<Call*>(call)->work_guarded();
    return nullptr;
  }

  void work_guarded() noexcept {
    try {
      report(work_);
    } catch (const std::bad_alloc&) {
      report_failure("out of memory: each call needs 1.1 GiB of address space, most of it unused",
                     Exit::kBadInput);
    } catch (const std::exception& error) {
      report_failure(error.what(), Exit::kInternalFault);
    } catch (...) {
      report_failure("internal error", Exit::kInternalFault);
    }
  }

  void report(const Work& work) {
    ReportText text;
    ReportSession session = ReportSession::open({.format = "json"}, {}, text.stream()).value();
    if (const Result<void> done = work(session); !done) {
      session.omit({subject_, done.error().message});
    }
    status_ = session.finish();
    report_ = text.copy();
  }

  void report_failure(const char* cause, Exit status) noexcept {
    try {
      report([cause](ReportSession& /*session*/) { return fail(cause); });
    } catch (...) {
      report_ = nullptr;
    }
    status_ = status;
  }

  const char* subject_;
  Work work_;
  char* report_ = nullptr;
  Exit status_ = Exit::kInternalFault;
};

/// `work` is held by reference, so that nothing is allocated outside the guard.
template <class Function>
int call(const char* subject, char** json_report, const Function& work) noexcept {
  is_guest = true;
  return Call(subject, std::cref(work)).run(json_report);
}

Result<Bytes> to_bytes(const void* memory, size_t size) {
  if (memory == nullptr || size == 0) {
    return fail("the buffer is null or empty");
  }
  if (size > UINT32_MAX) {
    return fail("too large: a buffer may have less than 4 GiB");
  }
  return Bytes(static_cast<const uint8_t*>(memory), size);
}

/// The caller's array need not be aligned.
template <class T>
Result<std::vector<T>> copy_of(const void* items, size_t count, std::string_view what) {
  if (count != 0 && (items == nullptr || count > UINT32_MAX / sizeof(T))) {
    return fail(fmt::format("there cannot be {} {}{}", count, what, items == nullptr ? " at null" : ""));
  }
  std::vector<T> copy(count);
  if (count != 0) {
    std::memcpy(copy.data(), items, count * sizeof(T));
  }
  return copy;
}

Result<void> check_path(const char* path, ReportSession& session) {
  if (path == nullptr) {
    return fail("the path is null");
  }
  InputChecker checker({}, session);
  for (const InputFile& file : list_files({path})) {
    for_each_input(file, [&](const Input& input) { checker.check(input); });
  }
  return session.modules() != 0 || session.has_errors() ? Result<void>() : fail(nothing_to_check());
}

Result<void> repair_path(const char* path, const char* output, ReportSession& session) {
  const Result<FileContents> file =
      path != nullptr && output != nullptr ? read_file(path) : fail("a path is null");
  Checker checker;
  Result<RepairedFile> repaired = file ? repair_file(path, file->bytes, checker, {}) : fail(file.error());
  Result<void> written = repaired ? write_file(output, as_text(repaired->bytes)) : fail(repaired.error());
  if (!written) {
    return written;
  }
  for (RepairedFile::Part& part : repaired->parts) {
    const std::string name = part.member.empty() ? output : fmt::format("{}({})", output, part.member);
    if (!part.repair) {
      session.omit(
          {name, "left as it was: " + part.repair.error().message, part.repair.error().is_unsupported});
      continue;
    }
    session.judge(checker, name, part.repair->module, {}, part.repair->report);
    session.add({name, part.repair->module, part.repair->report, {}, part.member});
    if (!part.repair->new_handler_faults.empty()) {
      session.add_failure();
    }
  }
  return {};
}

unspool_tables* to_block(const JitTables& tables) {
  const size_t size_of_rows = tables.rows.size() * sizeof(unspool_row);
  void* block = std::malloc(sizeof(unspool_tables) + size_of_rows + tables.records.size());
  if (block == nullptr) {
    throw std::bad_alloc();
  }
  auto* result = static_cast<unspool_tables*>(block);
  auto* rows = reinterpret_cast<unspool_row*>(result + 1);
  auto* records = reinterpret_cast<uint8_t*>(rows + tables.rows.size());
  std::ranges::transform(tables.rows, rows, [](const RuntimeFunction& row) {
    return unspool_row{row.begin, row.end, row.unwind_info};
  });
  std::ranges::copy(tables.records, records);
  *result = {rows, tables.rows.size(), records, tables.records.size()};
  return result;
}

Result<unspool_tables*> repair_code(Bytes code, std::span<const Rva> entry_points, Rva records_at,
                                    ReportSession& session) {
  Checker checker;
  return make_jit_tables(checker, code, entry_points, records_at).map([&](JitTables tables) {
    Module module = module_from_buffer(code, tables.rows);
    module.sections.push_back(
        {"records", {records_at, records_at + static_cast<Rva>(tables.records.size())}, tables.records});
    sort_module(module);
    session.judge(checker, kBufferName, module, {}, tables.report);
    session.add({kBufferName, module, tables.report, {}});
    return to_block(tables);
  });
}

}  // namespace
}  // namespace unspool::cli

// The functions below only convert their arguments.
namespace front = unspool::cli;

const char* unspool_version(void) {
  return UNSPOOL_VERSION;
}

int unspool_check_buffer(const void* memory, size_t size, const void* rows, size_t row_count,
                         char** json_report) {
  return front::call(front::kBufferName, json_report, [&](front::ReportSession& session) {
    const auto table = front::copy_of<unspool::RuntimeFunction>(rows, row_count, "rows");
    const auto bytes = table ? front::to_bytes(memory, size) : unspool::fail(table.error());
    return bytes.map([&](unspool::Bytes buffer) {
      front::InputChecker({}, session)
          .check({front::kBufferName, "", unspool::Case{unspool::module_from_buffer(buffer, *table)}});
    });
  });
}

int unspool_check_file(const char* path, char** json_report) {
  return front::call(path, json_report,
                     [&](front::ReportSession& session) { return front::check_path(path, session); });
}

int unspool_repair_buffer(const void* code, size_t size, const uint32_t* entry_points,
                          size_t entry_point_count, uint32_t records_at, unspool_tables** tables,
                          char** json_report) {
  unspool_tables* made = nullptr;
  const int status = front::call(front::kBufferName, json_report, [&](front::ReportSession& session) {
    const auto entries = tables != nullptr
                             ? front::copy_of<unspool::Rva>(entry_points, entry_point_count, "entry points")
                             : unspool::fail("the pointer for the tables is null");
    const auto bytes = entries ? front::to_bytes(code, size) : unspool::fail(entries.error());
    return bytes
        .and_then(
            [&](unspool::Bytes buffer) { return front::repair_code(buffer, *entries, records_at, session); })
        .map([&](unspool_tables* block) { made = block; });
  });
  if (status >= UNSPOOL_BAD_INPUT) {
    std::free(std::exchange(made, nullptr));
  }
  if (tables != nullptr) {
    *tables = made;
  }
  return status;
}

int unspool_repair_file(const char* path, const char* output, char** json_report) {
  return front::call(path, json_report, [&](front::ReportSession& session) {
    return front::repair_path(path, output, session);
  });
}

void unspool_free(void* memory) {
  std::free(memory);
}
