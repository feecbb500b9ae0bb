#include <dlfcn.h>
#include <fmt/format.h>

#include "emu/check/comparison.h"
#include "emu/check/unwinders/unspool_plugin.h"
#include "emu/unwinders/unwinder.h"

namespace unspool {
namespace {

struct PluginMemory : unspool_memory {
  const Module& module;
  const Question& question;
  Answer& answer;

  static int read_bytes(const unspool_memory* base, uint64_t address, void* buffer, size_t size) {
    const auto& memory = *static_cast<const PluginMemory*>(base);
    if (memory.question.read(memory.module, address, {static_cast<uint8_t*>(buffer), size})) {
      return 1;
    }
    memory.answer.fail(Answer::kWildRead, fmt::format("it reads {} bytes at {:#x}", size, address));
    return 0;
  }
};

class PluginUnwinder final : public ForeignUnwinder {
 public:
  explicit PluginUnwinder(const unspool_plugin& plugin) : plugin_(plugin) {}

  RegisterSet registers() const override {
    return kRipBit | kRspBit | (plugin_.gprs & UINT16_MAX) |
           (((plugin_.xmms & UNSPOOL_NONVOLATILE_XMMS) >> kFirstNonvolatileXmm) << kRegisterCount);
  }

  void set_module(const Module* module) override {
    if (state_ && plugin_.close != nullptr) {
      plugin_.close(*state_);
    }
    state_.reset();
    module_ = module;
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    void* state = state_ ? *state_ : state_.emplace(open());
    for (size_t index = 0; index < questions.size(); ++index) {
      Answer& answer = answers[index];
      answer.status = Answer::kNotAsked;
      const PluginMemory memory{{PluginMemory::read_bytes}, *module_, questions[index], answer};
      auto context = std::bit_cast<unspool_context>(questions[index].context);
      const bool unwound = plugin_.unwind(state, &view_, &memory, &context) != 0;
      answer.caller = std::bit_cast<Context>(context);
      if (answer.status != Answer::kWildRead) {
        answer.status = unwound ? Answer::kUnwound : Answer::kGaveUp;
      }
    }
  }

 private:
  void* open() {
    sections_.clear();
    functions_.clear();
    for (const Section& section : module_->sections) {
      sections_.push_back({section.data.data(), section.range.begin,
                           static_cast<uint32_t>(section.data.size()), section.executable ? 1U : 0U});
    }
    for (const RuntimeFunction& row : module_->table) {
      functions_.push_back({row.begin, row.end, row.unwind_info});
    }
    view_ = {module_->image_base, sections_.data(), sections_.size(), functions_.data(), functions_.size()};
    return plugin_.open != nullptr ? plugin_.open(&view_) : nullptr;
  }

  unspool_plugin plugin_;
  const Module* module_ = nullptr;
  std::vector<unspool_section> sections_;
  std::vector<unspool_runtime_function> functions_;
  unspool_module view_{};
  std::optional<void*> state_;
};

class PluginSource final : public UnwinderSource {
 public:
  PluginSource(const unspool_plugin& plugin, Isolation isolation) : plugin_(plugin), isolation_(isolation) {}

  std::unique_ptr<ForeignUnwinder> create() const override {
    std::unique_ptr<ForeignUnwinder> unwinder = std::make_unique<PluginUnwinder>(plugin_);
    return isolation_ == Isolation::kChildProcess ? isolate(std::move(unwinder)) : std::move(unwinder);
  }

 private:
  unspool_plugin plugin_;
  Isolation isolation_;
};

}  // namespace

std::shared_ptr<const UnwinderSource> wrap_plugin(const unspool_plugin& plugin, Isolation isolation) {
  return std::make_shared<PluginSource>(plugin, isolation);
}

/// The library stays loaded until the process ends.
Result<std::shared_ptr<const UnwinderSource>> open_plugin(const std::string& path, Isolation isolation) {
  // Without a slash, the loader would search its own folders.
  const std::string file = path.find('/') == std::string::npos ? "./" + path : path;
  void* library = dlopen(file.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) {
    return fail(fmt::format("cannot be loaded: {}", dlerror()));
  }
  const auto entry = reinterpret_cast<decltype(&unspool_plugin_v1)>(dlsym(library, "unspool_plugin_v1"));
  const unspool_plugin* plugin = entry != nullptr ? entry() : nullptr;
  if (plugin == nullptr || plugin->unwind == nullptr) {
    return fail(entry == nullptr ? "not a plug-in: it does not export unspool_plugin_v1"
                                 : "unspool_plugin_v1 gives no unwind function");
  }
  return wrap_plugin(*plugin, isolation);
}

}  // namespace unspool
