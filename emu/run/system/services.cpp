#include "emu/run/system/services.h"

#include <unordered_map>

namespace unspool {
namespace {

/// As much as one instruction of the budget pays for.
constexpr uint64_t kBytesPerInstruction = 16;
/// Bytes go in pieces, so that a wild count faults before it costs the host memory.
constexpr uint64_t kPieceSize = 0x1000;

}  // namespace

SystemData SystemData::at(uint64_t address, uint64_t image_base) {
  SystemData data;
  data.peb[2] = image_base;
  data.peb[4] = address + offsetof(SystemData, process_parameters);
  // The handle that GetProcessHeap gives. Wine 10 reads it from here.
  data.peb[6] = 1;
  for (uint32_t number = 0; number < data.files.size(); ++number) {
    data.files[number] = {.flags = number == 0 ? 1U : 2U, .number = number};
  }
  data.command_line = data.argument_list[0] = address + offsetof(SystemData, name);
  data.wide_command_line = data.wide_argument_list[0] = address + offsetof(SystemData, wide_name);
  data.arguments = address + offsetof(SystemData, argument_list);
  data.wide_arguments = address + offsetof(SystemData, wide_argument_list);
  data.environment = address + offsetof(SystemData, empty_list);
  // Ten texts, eight numbers that are CHAR_MAX, and then wide texts. Only the decimal point is not empty.
  data.conventions.fill(data.environment);
  data.conventions[0] = data.conventions[11] = address + offsetof(SystemData, point);
  data.conventions[10] = 0x7f7f'7f7f'7f7f'7f7f;
  for (uint32_t character = 0; character < 0x80; ++character) {
    data.classes[character + 1] = character_classes(character);
  }
  data.classes_pointer = address + offsetof(SystemData, classes) + 2;
  return data;
}

std::string ServiceCall::read_bytes(uint64_t address, uint64_t count) {
  std::string bytes;
  std::array<uint8_t, kPieceSize> room;
  while (bytes.size() < count && is_well()) {
    const std::span<uint8_t> piece = std::span(room).first(std::min(count - bytes.size(), kPieceSize));
    note(process.memory.read(address + bytes.size(), piece));
    bytes += fault_ ? "" : as_text(piece);
    process.spend(piece.size() / kBytesPerInstruction);
  }
  return bytes;
}

void ServiceCall::write_bytes(uint64_t address, std::string_view bytes) {
  note(fault_ || process.memory.write(address, as_bytes(bytes)));
  process.spend(bytes.size() / kBytesPerInstruction);
}

void ServiceCall::move_bytes(uint64_t to, uint64_t from, uint64_t count) {
  const bool backwards = to > from && to - from < count;
  for (uint64_t done = 0; done < count && is_well(); done += kPieceSize) {
    const uint64_t size = std::min(count - done, kPieceSize);
    const uint64_t offset = backwards ? count - done - size : done;
    write_bytes(to + offset, read_bytes(from + offset, size));
  }
}

char16_t ServiceCall::character(uint64_t address, unsigned width) {
  return width == 1 ? char16_t{get<uint8_t>(address)} : get<char16_t>(address);
}

std::u16string ServiceCall::text(uint64_t address, unsigned width, uint64_t limit) {
  std::u16string result;
  while (result.size() < limit) {
    const char16_t next = character(address + (result.size() * width), width);
    if (next == 0) {
      break;
    }
    result += next;
  }
  process.spend(result.size() / kBytesPerInstruction);
  return result;
}

void ServiceCall::put_text(uint64_t address, unsigned width, std::u16string_view text) {
  if (width == 1) {
    return write_bytes(address, narrow(text));
  }
  write_bytes(address, {reinterpret_cast<const char*>(text.data()), 2 * text.size()});
}

uint64_t ServiceCall::constant(std::string_view text, unsigned width) {
  uint64_t& address = process.system.constants[fmt::format("{}{}", width, text)];
  if (address == 0) {
    address = allocate((text.size() + 1) * width);
    put_text(address, width, widen(text));
  }
  return address;
}

std::u16string widen(std::string_view text) {
  const Bytes bytes = as_bytes(text);
  return {bytes.begin(), bytes.end()};
}

std::string narrow(std::u16string_view text) {
  std::string bytes;
  for (const char16_t character : text) {
    bytes += character <= UINT8_MAX ? static_cast<char>(character) : '?';
  }
  return bytes;
}

Service find_service(std::string_view name) {
  static const std::unordered_map<std::string_view, Service> kByName = [] {
    std::unordered_map<std::string_view, Service> all;
    for (const auto family : {character_services, exception_services, lifetime_services, math_services,
                              memory_services, module_services, number_services, scanf_services,
                              stdio_services, string_services, thread_services, time_services}) {
      for (const NamedService& row : family()) {
        for (size_t start = 0, end = 0; end != std::string_view::npos; start = end + 1) {
          end = row.names.find(' ', start);
          all.emplace(row.names.substr(start, end - start), row.service);
        }
      }
    }
    return all;
  }();
  const auto found = kByName.find(name);
  return found != kByName.end() ? found->second : nullptr;
}

std::optional<size_t> find_variable(std::string_view name) {
  using Variable = std::pair<std::string_view, size_t>;
  static constexpr auto kVariables = std::to_array<Variable>({
      {"_iob", offsetof(SystemData, files)},
      {"_fmode", offsetof(SystemData, file_mode)},
      {"_commode", offsetof(SystemData, commit_mode)},
      {"__argc", offsetof(SystemData, argument_count)},
      {"__argv", offsetof(SystemData, arguments)},
      {"__wargv", offsetof(SystemData, wide_arguments)},
      {"_environ", offsetof(SystemData, environment)},
      {"_wenviron", offsetof(SystemData, environment)},
      {"__initenv", offsetof(SystemData, environment)},
      {"__winitenv", offsetof(SystemData, environment)},
      {"_acmdln", offsetof(SystemData, command_line)},
      {"_pgmptr", offsetof(SystemData, command_line)},
      {"_wcmdln", offsetof(SystemData, wide_command_line)},
      {"_timezone", offsetof(SystemData, time_zone)},
      {"_daylight", offsetof(SystemData, time_zone)},
      {"__mb_cur_max", offsetof(SystemData, longest_character)},
      {"_HUGE", offsetof(SystemData, huge)},
      {"_ctype", offsetof(SystemData, classes)},
      {"_pctype", offsetof(SystemData, classes_pointer)},
      {"_pwctype", offsetof(SystemData, classes_pointer)},
  });
  const auto* found = std::ranges::find(kVariables, name, &Variable::first);
  return found != kVariables.end() ? std::optional(found->second) : std::nullopt;
}

}  // namespace unspool
