#include <dlfcn.h>
#include <fmt/format.h>

#include "emu/check/unwinders/unspool_plugin.h"
#include "emu/unwinders/image.h"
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

RegisterSet claimed_registers(uint32_t gprs, uint32_t xmms) {
  return kRipBit | gpr_bit(kRsp) | (gprs & UINT16_MAX) |
         (((xmms & UNSPOOL_NONVOLATILE_XMMS) >> kFirstNonvolatileXmm) << kRegisterCount);
}

class PluginUnwinder final : public ForeignUnwinder {
 public:
  explicit PluginUnwinder(const unspool_plugin& plugin) : plugin_(plugin) {}

  Abilities abilities() const override {
    return {.registers = claimed_registers(plugin_.gprs, plugin_.xmms)};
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
      auto context = std::bit_cast<unspool_context, Context>(questions[index].context);
      const bool unwound = plugin_.unwind(state, &view_, &memory, &context) != 0;
      answer.caller = {std::bit_cast<Context>(context)};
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

unspool_frame2 to_frame(const Question& question) {
  unspool_frame2 frame{.context = {.rip = question.context.rip},
                       .is_return_address = question.is_return_address ? 1U : 0U,
                       .handler_type = question.handler_type};
  std::ranges::copy(question.context.gpr, frame.context.gpr);
  std::ranges::copy(question.context.apx, frame.context.gpr + kR30);
  std::memcpy(frame.context.xmm, question.context.xmm.data(), sizeof(frame.context.xmm));
  return frame;
}

void take_frame(const unspool_frame2& frame, Answer& answer) {
  answer.caller.rip = frame.context.rip;
  std::copy_n(frame.context.gpr, kRegisterCount, answer.caller.gpr.begin());
  std::copy_n(frame.context.gpr + kR30, answer.caller.apx.size(), answer.caller.apx.begin());
  answer.caller.xmm = std::bit_cast<decltype(answer.caller.xmm)>(frame.context.xmm);
  answer.handler = frame.handler;
  answer.handler_data = frame.handler_data;
  answer.establisher_frame = frame.establisher_frame;
  std::copy_n(frame.gpr_pointers, answer.found_at.gpr.size(), answer.found_at.gpr.begin());
  std::copy_n(frame.gpr_pointers + kR30, answer.found_at.apx.size(), answer.found_at.apx.begin());
  std::ranges::copy(frame.xmm_pointers, answer.found_at.xmm.begin());
}

class Plugin2Unwinder final : public ForeignUnwinder {
 public:
  explicit Plugin2Unwinder(const unspool_plugin2& plugin) : plugin_(plugin) {}

  Abilities abilities() const override {
    return {.registers = claimed_registers(plugin_.gprs, plugin_.xmms) | (plugin_.gprs & kApxBits),
            .outputs = outputs(),
            .lacks = plugin_.lacks,
            .knows_version_3 = (plugin_.lacks & UNSPOOL_LACKS_VERSION_3) == 0,
            .tells_frames_apart = true};
  }

  void set_module(const Module* module) override {
    if (image_ && *image_ && plugin_.close != nullptr) {
      plugin_.close(state_);
    }
    image_.reset();
    module_ = module;
  }

  void answer(std::span<const Question> questions, std::span<Answer> answers) override {
    if (!image_ && image_.emplace(as_image(*module_))) {
      open(**image_);
    }
    for (size_t index = 0; index < questions.size(); ++index) {
      answers[index] = *image_ ? unwind(**image_, questions[index]) : Answer{Answer::kDeclined};
    }
  }

 private:
  Aspects outputs() const {
    // The interface has its bits in the order of the aspects.
    return static_cast<Aspects>(plugin_.outputs * aspect_bit(Aspect::kHandler)) & kAllOutputs;
  }

  void open(const Module& image) {
    sections_.clear();
    functions_.clear();
    for (const Section& section : image.sections) {
      unspool_section2& own =
          sections_.emplace_back(unspool_section2{{},
                                                  section.data.data(),
                                                  static_cast<uint32_t>(section.data.size()),
                                                  section.range.begin,
                                                  section.range.size(),
                                                  section.executable ? 1U : 0U});
      section.name.copy(own.name, sizeof(own.name) - 1);
    }
    for (const RuntimeFunction& row : image.table) {
      functions_.push_back({row.begin, row.end, row.unwind_info});
    }
    view_ = {image.image_base, image.file.data(), image.file.size(), sections_.data(),
             sections_.size(), functions_.data(), functions_.size()};
    state_ = plugin_.open != nullptr ? plugin_.open(&view_) : nullptr;
  }

  Answer unwind(const Module& image, const Question& question) const {
    Answer answer{.outputs = outputs()};
    const PluginMemory memory{{PluginMemory::read_bytes}, image, question, answer};
    unspool_frame2 frame = to_frame(question);
    const int result = plugin_.unwind(state_, &view_, &memory, &frame);
    take_frame(frame, answer);
    if (result == UNSPOOL_UNSUPPORTED) {
      answer.status = Answer::kDeclined;
    } else if (answer.status != Answer::kWildRead) {
      answer.status = result == UNSPOOL_UNWOUND ? Answer::kUnwound : Answer::kGaveUp;
    }
    return answer;
  }

  unspool_plugin2 plugin_;
  const Module* module_ = nullptr;
  /// Made at the first question.
  std::optional<Result<Module>> image_;
  std::vector<unspool_section2> sections_;
  std::vector<unspool_runtime_function> functions_;
  unspool_module2 view_{};
  void* state_ = nullptr;
};

template <class Unwinder, class Plugin>
class PluginSource final : public UnwinderSource {
 public:
  PluginSource(const Plugin& plugin, Isolation isolation) : plugin_(plugin), isolation_(isolation) {}

  std::unique_ptr<ForeignUnwinder> create() const override {
    std::unique_ptr<ForeignUnwinder> unwinder = std::make_unique<Unwinder>(plugin_);
    return isolation_ == Isolation::kChildProcess ? isolate(std::move(unwinder)) : std::move(unwinder);
  }

 private:
  Plugin plugin_;
  Isolation isolation_;
};

/// Nothing if the library lacks that entry point.
template <class Plugin>
std::optional<OpenedUnwinder> enter_plugin(void* library, const char* name, Isolation isolation) {
  const auto entry = reinterpret_cast<const Plugin* (*)()>(dlsym(library, name));
  if (entry == nullptr) {
    return std::nullopt;
  }
  const Plugin* plugin = entry();
  if (plugin == nullptr || plugin->unwind == nullptr) {
    return fail(fmt::format("{} gives no unwind function", name));
  }
  return wrap_plugin(*plugin, isolation);
}

}  // namespace

std::shared_ptr<const UnwinderSource> wrap_plugin(const unspool_plugin& plugin, Isolation isolation) {
  return std::make_shared<PluginSource<PluginUnwinder, unspool_plugin>>(plugin, isolation);
}

std::shared_ptr<const UnwinderSource> wrap_plugin(const unspool_plugin2& plugin, Isolation isolation) {
  return std::make_shared<PluginSource<Plugin2Unwinder, unspool_plugin2>>(plugin, isolation);
}

/// The library stays loaded until the process ends.
OpenedUnwinder open_plugin(const std::string& path, Isolation isolation) {
  // Without a slash, the loader would search its own folders.
  const std::string file = path.find('/') == std::string::npos ? "./" + path : path;
  void* library = dlopen(file.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) {
    return fail(fmt::format("cannot be loaded: {}", dlerror()));
  }
  if (auto second = enter_plugin<unspool_plugin2>(library, "unspool_plugin_v2", isolation)) {
    return *second;
  }
  return enter_plugin<unspool_plugin>(library, "unspool_plugin_v1", isolation)
      .value_or(fail("not a plug-in: it does not export unspool_plugin_v1 or unspool_plugin_v2"));
}

}  // namespace unspool
