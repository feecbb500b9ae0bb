#include "emu/run/start.h"

namespace unspool {
namespace {

constexpr uint64_t kProcessDetach = 0;
constexpr uint64_t kProcessAttach = 1;

/// IMAGE_TLS_DIRECTORY.
struct TlsDirectory {
  uint64_t begin = 0;
  uint64_t end = 0;
  uint64_t index = 0;
  uint64_t callbacks = 0;
  uint32_t zeros = 0;
  uint32_t flags = 0;
};

TlsDirectory tls_of(Process& process, const LoadedImage& image) {
  const Rva rva = image.linkage->tls_directory;
  return rva != 0 ? process.memory.get<TlsDirectory>(image.base() + rva).value_or(TlsDirectory{})
                  : TlsDirectory{};
}

void make_thread_data(Process& process) {
  const std::vector<LoadedImage>& images = process.program.images;
  uint64_t blocks = 0;
  for (uint32_t index = 0; index < images.size(); ++index) {
    const TlsDirectory tls = tls_of(process, images[index]);
    const std::optional<Rva> rva = images[index].module->to_rva(tls.begin);
    if (tls.index == 0 || !rva) {
      continue;
    }
    const Bytes initial = head(images[index].module->bytes_at(*rva), tls.end - tls.begin);
    // Whole pages, which are aligned enough for any variable.
    const uint64_t block =
        process.heap.allocate_pages(initial.size() + tls.zeros + 1, GuestMemory::kRead | GuestMemory::kWrite);
    blocks = blocks != 0 ? blocks : process.heap.allocate(8 * images.size());
    process.memory.write(block, initial);
    process.memory.put(blocks + (8 * index), block);
    process.memory.put(tls.index, index);
  }
  if (process.program.main().needs_only_epoch()) {
    // The epoch stays below every guard, so each use of a local static asks _Init_thread_header.
    const uint64_t block = process.heap.allocate(sizeof(int32_t));
    blocks = blocks != 0 ? blocks : process.heap.allocate(8);
    process.memory.put(block, int32_t{INT32_MIN});
    process.memory.put(blocks, block);
  }
  process.memory.put(process.program.teb + kTebTlsBlocks, blocks);
}

/// Calls an image's TLS callbacks and, for a DLL, its entry point. Gives what that returns.
std::optional<uint64_t> notify(Process& process, const LoadedImage& image, uint64_t reason,
                               const SystemFrame& frame) {
  const std::array<uint64_t, 3> arguments = {image.base(), reason, 1};
  for (uint64_t slot = tls_of(process, image).callbacks;; slot += 8) {
    const uint64_t callback = process.memory.get<uint64_t>(slot).value_or(0);
    if (callback == 0) {
      break;
    }
    if (!process.call(callback, arguments, frame)) {
      return std::nullopt;
    }
  }
  const bool has_entry = image.linkage->is_dll && image.linkage->entry_point != 0;
  return has_entry ? process.call(image.base() + image.linkage->entry_point, arguments, frame) : 1;
}

/// Each image comes after those that it imports from.
void order_images(const LoadedProgram& program, size_t index, std::set<size_t>& seen,
                  std::vector<size_t>& order) {
  if (seen.insert(index).second) {
    for (const size_t used : program.images[index].uses) {
      order_images(program, used, seen, order);
    }
    order.push_back(index);
  }
}

bool attach(Process& process, size_t index) {
  const LoadedImage& image = process.program.images[index];
  const std::optional<uint64_t> result = notify(process, image, kProcessAttach, {SystemFrame::kRoot});
  if (result && static_cast<uint32_t>(*result) == 0) {
    process.end(RunReport::kStopped, fmt::format("{} fails to initialise", image.library->name));
  }
  process.system.attached.push_back(index);
  return result && !process.has_ended();
}

bool attach_libraries(Process& process) {
  std::set<size_t> seen;
  std::vector<size_t> order;
  for (size_t index = 0; index < process.program.images.size(); ++index) {
    const Library* library = process.program.images[index].library;
    // A DLL that was not asked for costs nothing unless something leads to it.
    if (library == nullptr || !library->is_fallback) {
      order_images(process.program, index, seen, order);
    }
  }
  return std::ranges::all_of(order, [&](size_t index) { return index == 0 || attach(process, index); });
}

std::optional<Rva> main_of(const Module& module) {
  const auto symbol = std::ranges::find(module.symbols, "main", &Symbol::name);
  return symbol != module.symbols.end() ? std::optional(symbol->rva) : std::nullopt;
}

/// An object has no start-up code, so this is it.
std::optional<uint64_t> run_object(Process& process) {
  const Module& module = *process.program.main().module;
  const SystemFrame root{SystemFrame::kRoot};
  for (const Section& section : module.sections) {
    const bool runs_backwards = section.name.starts_with(".ctors");
    const size_t count = runs_backwards || section.name.starts_with(".CRT$XC") ? section.data.size() / 8 : 0;
    for (size_t index = 0; index < count; ++index) {
      const auto function = field<uint64_t>(section.data, 8 * (runs_backwards ? count - 1 - index : index));
      if (function != 0 && !process.call(function, {}, root)) {
        return std::nullopt;
      }
    }
  }
  const uint64_t data = process.program.system_data;
  const std::array<uint64_t, 3> arguments = {1, data + offsetof(SystemData, argument_list),
                                             data + offsetof(SystemData, empty_list)};
  const std::optional<uint64_t> result = process.call(module.image_base + *main_of(module), arguments, root);
  return result && run_exit_functions(process, SystemState::kAtExit, root) ? result : std::nullopt;
}

}  // namespace

Result<void> require_start(const LoadedImage& image) {
  if (image.linkage->is_dll) {
    return fail("a DLL has no start: name a function with --entry");
  }
  if (image.linkage->entry_point == 0 && !main_of(*image.module)) {
    return fail("it has neither an entry point nor a `main`: name a function with --entry");
  }
  return {};
}

std::optional<uint64_t> start_program(Process& process, const RunOptions& options) {
  const LoadedImage& image = process.program.main();
  const SystemFrame root{SystemFrame::kRoot};
  make_thread_data(process);
  if (!attach_libraries(process)) {
    return std::nullopt;
  }
  if (options.entry) {
    return process.call(image.base() + *options.entry, options.arguments, root);
  }
  if (!attach(process, 0)) {
    return std::nullopt;
  }
  const Rva start = image.linkage->entry_point;
  const std::array peb = {process.program.system_data + offsetof(SystemData, peb)};
  const std::optional<uint64_t> result =
      start != 0 ? process.call(image.base() + start, peb, root) : run_object(process);
  if (result) {
    exit_process(process, static_cast<uint32_t>(*result), root);
  }
  return result;
}

bool run_exit_functions(Process& process, uint64_t table, const SystemFrame& frame) {
  // A function may add others.
  for (std::vector<uint64_t>& functions = process.system.exit_functions[table]; !functions.empty();) {
    const uint64_t function = functions.back();
    functions.pop_back();
    if (!process.call(function, {}, frame)) {
      return false;
    }
  }
  return true;
}

void exit_process(Process& process, uint32_t code, const SystemFrame& frame) {
  for (std::vector<size_t>& attached = process.system.attached; !attached.empty();) {
    const LoadedImage& image = process.program.images[attached.back()];
    attached.pop_back();
    if (!notify(process, image, kProcessDetach, frame)) {
      return;
    }
  }
  process.finish(code);
}

}  // namespace unspool
