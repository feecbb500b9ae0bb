// What the system keeps for a process: out of the guest's reach, and in its memory.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace unspool {

inline constexpr uint64_t kProcessId = 0x20;
inline constexpr uint64_t kThreadId = 0x24;

struct SystemState {
  /// The keys of `exit_functions` that are no address of a table.
  static constexpr uint64_t kAtExit = 0;
  static constexpr uint64_t kAtQuickExit = 1;

  /// An event, a semaphore or a mutex.
  struct Waitable {
    uint64_t count = 0;
    /// A wait leaves the count alone.
    bool stays_set = false;
  };

  /// The images that have been initialised, in that order.
  std::vector<size_t> attached;
  std::map<uint64_t, std::vector<uint64_t>> exit_functions;
  /// The C runtime calls it to destroy the main thread's thread_local objects.
  uint64_t thread_exit_callback = 0;
  std::vector<uint64_t> vectored_handlers;
  uint64_t unhandled_filter = 0;
  uint64_t terminate_handler = 0;
  std::map<uint32_t, uint64_t> signal_handlers;

  /// Of TLS and FLS alike. Index zero is never given out.
  std::vector<uint64_t> slots = {0};
  std::vector<Waitable> waitables;
  uint32_t last_error = 0;
  uint64_t slept_milliseconds = 0;

  /// What `_putenv` has set, by its name in lower case.
  std::map<std::string, std::string> variables;
  uint32_t random_seed = 1;
  uint64_t next_token = 0;
  /// Where the texts are that services have handed out.
  std::map<std::string, uint64_t> constants;
};

/// The variables of the system and of the C runtime.
struct SystemData {
  /// FILE, as msvcrt.dll lays it out.
  struct File {
    std::array<uint64_t, 3> buffer{};
    uint32_t flags = 0;
    uint32_t number = 0;
    std::array<uint64_t, 2> rest{};
  };

  std::array<uint64_t, 0x60> peb{};
  std::array<uint64_t, 0x10> process_parameters{};
  std::array<File, 3> files{};
  uint64_t error_number = 0;
  uint64_t file_mode = 0;
  uint64_t commit_mode = 0;
  uint64_t time_zone = 0;
  uint64_t longest_character = 1;
  uint64_t huge = 0x7ff0'0000'0000'0000;

  std::array<char, 16> name = {"program.exe"};
  std::array<char16_t, 16> wide_name = {u"program.exe"};
  std::array<uint64_t, 2> argument_list{};
  std::array<uint64_t, 2> wide_argument_list{};
  /// Null pointers: the environment, the names of the locale's parts, and an empty text.
  std::array<uint64_t, 8> empty_list{};
  uint64_t argument_count = 1;
  uint64_t arguments = 0;
  uint64_t wide_arguments = 0;
  uint64_t environment = 0;
  uint64_t command_line = 0;
  uint64_t wide_command_line = 0;

  std::array<char16_t, 4> point = {u"."};
  /// struct lconv.
  std::array<uint64_t, 19> conventions{};
  /// From EOF on. `classes_pointer` leads to the entry of character zero.
  std::array<uint16_t, 260> classes{};
  uint64_t classes_pointer = 0;
  /// What all critical sections point to. Wine's DLLs write their names there.
  std::array<uint64_t, 6> lock_information{};
  /// struct tm.
  std::array<int32_t, 10> calendar{};
  std::array<uint64_t, 2> zone_names{};

  /// As they start, if they lie at this address.
  static SystemData at(uint64_t address, uint64_t image_base);
};

}  // namespace unspool
