#include "emu/host/demangle.h"

#include <cxxabi.h>
#include <fmt/format.h>

#include <array>
#include <memory>
#include <mutex>
#include <sstream>
#include <unordered_map>

#include "emu/host/subprocess.h"
#include "emu/host/text.h"

namespace unspool {
namespace {

// Demanglers recurse, and a few bytes can stand for a vast name.
constexpr size_t kLongestName = 1024;

/// The names that only LLVM's programs can read. Starting one takes as long as reading thousands of names, so
/// the answers are kept.
class LlvmNames {
 public:
  static bool is_for(std::string_view name) {
    return name.size() <= kLongestName && (name.starts_with('?') || name.starts_with("_R")) &&
           printable(name) == name;
  }

  void learn(std::span<const std::string_view> names) {
    const std::scoped_lock lock(mutex_);
    Command microsoft;
    Command rust;
    for (const std::string_view name : names) {
      if (is_for(name) && known_.try_emplace(std::string(name)).second) {
        (name.starts_with('?') ? microsoft : rust).emplace_back(name);
      }
    }
    ask("llvm-undname", microsoft, true);
    ask("llvm-cxxfilt", rust, false);
  }

  std::string readable(std::string_view name) {
    learn(std::array{name});
    const std::scoped_lock lock(mutex_);
    return known_[std::string(name)];
  }

 private:
  void ask(std::string_view program, std::span<const std::string> names, bool repeats_names) {
    // This many of the longest names still fit a command line.
    constexpr size_t kAtOnce = 1500;
    const std::vector<std::filesystem::path> tools =
        names.empty() ? std::vector<std::filesystem::path>() : find_programs(program);
    for (size_t first = 0; first < names.size() && !tools.empty(); first += kAtOnce) {
      const std::span<const std::string> batch =
          names.subspan(first, std::min(kAtOnce, names.size() - first));
      Command command = {tools.back().string()};
      command.insert(command.end(), batch.begin(), batch.end());
      std::istringstream answers(
          run_program(command, {.output_limit = size_t{64} << 20U, .may_fail = true, .ends_by_itself = true})
              .value_or(""));
      for (const std::string& name : batch) {
        std::string text;
        while (repeats_names && text != name && std::getline(answers, text)) {
        }
        std::getline(answers, text);
        known_[name] = text == name || text.find("Invalid mangled name") != std::string::npos ? "" : text;
      }
    }
  }

  std::mutex mutex_;
  std::unordered_map<std::string, std::string> known_;
};

LlvmNames& llvm_names() {
  static LlvmNames names;
  return names;
}

std::string demangle_itanium(const std::string& name) {
  const std::unique_ptr<char, decltype(&std::free)> text(
      abi::__cxa_demangle(name.c_str(), nullptr, nullptr, nullptr), std::free);
  return text != nullptr ? text.get() : "";
}

/// Rust's legacy scheme is Itanium's, with escapes and a last part that is "h" and a hash.
std::string tidy_rust_name(std::string text) {
  constexpr size_t kHashPart = 19;
  if (text.size() <= kHashPart || text.compare(text.size() - kHashPart, 3, "::h") != 0 ||
      !parse_number("0x" + text.substr(text.size() - 16))) {
    return text;
  }
  text.resize(text.size() - kHashPart);
  constexpr std::array<std::pair<std::string_view, std::string_view>, 16> kEscapes = {{{"_$LT$", "<"},
                                                                                       {"$LT$", "<"},
                                                                                       {"$GT$", ">"},
                                                                                       {"$LP$", "("},
                                                                                       {"$RP$", ")"},
                                                                                       {"$RF$", "&"},
                                                                                       {"$BP$", "*"},
                                                                                       {"$C$", ","},
                                                                                       {"$u20$", " "},
                                                                                       {"$u27$", "'"},
                                                                                       {"$u5b$", "["},
                                                                                       {"$u5d$", "]"},
                                                                                       {"_$u7b$", "{"},
                                                                                       {"$u7b$", "{"},
                                                                                       {"$u7d$", "}"},
                                                                                       {"..", "::"}}};
  for (const auto& [escape, meaning] : kEscapes) {
    for (size_t at = text.find(escape); at != std::string::npos;
         at = text.find(escape, at + meaning.size())) {
      text.replace(at, escape.size(), meaning);
    }
  }
  return text;
}

}  // namespace

void prepare_to_demangle(std::span<const std::string_view> names) {
  llvm_names().learn(names);
}

std::string demangle(const std::string& name) {
  if (name.starts_with("_Z") && name.size() <= kLongestName) {
    return tidy_rust_name(demangle_itanium(name));
  }
  return LlvmNames::is_for(name) ? llvm_names().readable(name) : "";
}

bool is_demangled_as(const std::string& name, std::string_view text) {
  const std::string readable = demangle(name);
  // Only MSVC's names have a return type and a calling convention ahead of them.
  const bool follows_convention =
      name.starts_with('?') && readable.find(fmt::format(" {}(", text)) != std::string::npos;
  return !readable.empty() &&
         (readable == text || readable.starts_with(fmt::format("{}(", text)) || follows_convention);
}

}  // namespace unspool
