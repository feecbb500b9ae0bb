#include "emu/host/demangle.h"

#include <cxxabi.h>
#include <dlfcn.h>
#include <fmt/format.h>

#include <array>
#include <memory>

#include "emu/host/text.h"

namespace unspool {
namespace {

using LlvmDemangle = std::string (*)(std::string_view);

/// llvm::demangle(std::string_view), which has had this signature since LLVM 17. It is looked up at run
/// time, so that neither the build nor the package needs LLVM.
LlvmDemangle find_llvm_demangle() {
#ifdef __GLIBCXX__
  for (int version = 30; version >= 17; --version) {
    for (const std::string& name :
         {fmt::format("libLLVM-{}.so", version), fmt::format("libLLVM.so.{}.1", version)}) {
      void* library = dlopen(name.c_str(), RTLD_LAZY | RTLD_LOCAL);
      void* function =
          library != nullptr
              ? dlsym(library, "_ZN4llvm8demangleB5cxx11ESt17basic_string_viewIcSt11char_traitsIcEE")
              : nullptr;
      if (function != nullptr) {
        return reinterpret_cast<LlvmDemangle>(function);
      }
    }
  }
#endif
  return nullptr;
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

std::string demangle(const std::string& name) {
  // Demanglers recurse, and a few bytes can stand for a vast name.
  constexpr size_t kLongestName = 1024;
  if (name.size() > kLongestName) {
    return "";
  }
  if (name.starts_with("_Z")) {
    return tidy_rust_name(demangle_itanium(name));
  }
  if (!name.starts_with('?') && !name.starts_with("_R")) {
    return "";
  }
  static const LlvmDemangle llvm_demangle = find_llvm_demangle();
  const std::string text = llvm_demangle != nullptr ? llvm_demangle(name) : name;
  return text != name ? text : "";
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
