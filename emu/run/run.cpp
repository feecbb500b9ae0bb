#include "emu/run/run.h"

#include "emu/run/process.h"

namespace unspool {

Result<RunReport> run_function(const Module& module, const RunOptions& options, Workbench& bench) {
  GuestMemory memory;
  return load_image(module, memory).map([&](const LoadedImage& image) {
    return Process(image, memory, options, bench).run();
  });
}

}  // namespace unspool
