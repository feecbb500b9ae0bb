#include "emu/check/selection.h"

#include <charconv>

#include "emu/host/demangle.h"

namespace unspool {
namespace {

std::optional<Function> function_at(const FunctionIndex& index, Rva rva) {
  for (const std::vector<Function>* functions : {&index.functions(), &index.named_entries()}) {
    const auto found = std::ranges::lower_bound(*functions, rva, {}, &Function::entry);
    if (found != functions->end() && found->entry == rva) {
      return *found;
    }
  }
  if (const Function* owner = index.owner(rva)) {
    return *owner;
  }
  if (!index.module().is_code(rva)) {
    return std::nullopt;
  }
  return Function{.entry = rva, .evidence = Function::kCertain, .rows = {}, .primary = {}};
}

}  // namespace

std::vector<Rva> resolve_selector(const Module& module, std::string_view selector) {
  std::vector<Rva> addresses;
  if (selector.starts_with("0x") || selector.starts_with("0X")) {
    uint64_t number = 0;
    const char* end = selector.data() + selector.size();
    const auto parsed = std::from_chars(selector.data() + 2, end, number, 16);
    // Disassemblers show addresses with the image base added.
    const std::optional<Rva> rva =
        module.to_rva(module.is_code(number) ? number + module.image_base : number);
    if (parsed.ec == std::errc{} && parsed.ptr == end && (rva || number <= UINT32_MAX)) {
      addresses.push_back(rva.value_or(static_cast<Rva>(number)));
    }
  }
  const auto add_symbols = [&](auto matches) {
    for (const Symbol& symbol : module.symbols) {
      if (!selector.empty() && matches(symbol.name)) {
        addresses.push_back(symbol.rva);
      }
    }
  };
  add_symbols([&](std::string_view name) { return name == selector; });
  if (addresses.empty()) {
    std::vector<std::string_view> names;
    std::ranges::transform(module.symbols, std::back_inserter(names), &Symbol::name);
    prepare_to_demangle(names);
    add_symbols([&](std::string_view name) { return is_demangled_as(std::string(name), selector); });
  }
  return addresses;
}

bool selects_anything(const Module& module, std::string_view selector) {
  return std::ranges::any_of(resolve_selector(module, selector), [&](Rva rva) {
    return module.is_code(rva) || std::ranges::count(module.table, rva, &RuntimeFunction::begin) > 0;
  });
}

std::vector<Function> select_functions(const FunctionIndex& index,
                                       const std::vector<std::string>& selectors) {
  std::vector<Function> functions;
  for (const std::string& selector : selectors) {
    for (const Rva rva : resolve_selector(index.module(), selector)) {
      if (std::optional<Function> function = function_at(index, rva)) {
        functions.push_back(std::move(*function));
      }
    }
  }
  std::ranges::sort(functions, {}, &Function::entry);
  const auto repeats = std::ranges::unique(functions, {}, &Function::entry);
  functions.erase(repeats.begin(), repeats.end());
  return functions;
}

}  // namespace unspool
