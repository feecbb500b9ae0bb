#include "emu/policy/fault_evidence.h"

#include "decode/image/coff_object.h"
#include "emu/inputs/sources.h"
#include "emu/machine/decoder.h"

namespace unspool::shapes {
namespace {

bool fits_alternative(std::string_view text, std::string_view pattern) {
  const size_t star = pattern.find('*');
  if (star == std::string_view::npos) {
    return text == pattern;
  }
  for (size_t at = star; at <= text.size() && text.starts_with(pattern.substr(0, star)); ++at) {
    if (fits_alternative(text.substr(at), pattern.substr(star + 1))) {
      return true;
    }
  }
  return false;
}

void add_instruction(const Module& module, Stretch& stretch) {
  Disassembly instruction = disassemble(module.bytes_at(stretch.range.end), stretch.range.end);
  stretch.texts.push_back(std::move(instruction.text));
  stretch.range.end += instruction.length;
}

}  // namespace

bool Marks::has(Toolchain toolchain) const {
  constexpr std::array<std::string_view, 4> kTexts = {"GCC: (", ".llvm_addrsig",
                                                      "\xff Go buildinf:", "V8.GCScavenger"};
  const auto index = static_cast<size_t>(toolchain);
  if (!found_[index]) {
    const auto holds_it = [&](Bytes bytes) {
      return !bytes.empty() &&
             memmem(bytes.data(), bytes.size(), kTexts[index].data(), kTexts[index].size()) != nullptr;
    };
    // The programs of Go and V8 are large, and their marks lie in writable and in constant data.
    const auto section_holds_it = [&](const Section& section) {
      return !section.executable && section.writable == (toolchain == Toolchain::kGo) &&
             holds_it(section.data);
    };
    found_[index] = toolchain == Toolchain::kGo || toolchain == Toolchain::kV8
                        ? !module_.file.empty() && std::ranges::any_of(module_.sections, section_holds_it)
                        : holds_it(module_.file);
  }
  return *found_[index];
}

bool fits(std::string_view text, std::string_view pattern) {
  const size_t bar = pattern.find('|');
  return fits_alternative(text, pattern.substr(0, bar)) ||
         (bar != std::string_view::npos && fits(text, pattern.substr(bar + 1)));
}

bool Stretch::starts_with(Patterns patterns) const {
  return texts.size() >= patterns.size() &&
         std::ranges::equal(std::span(texts).first(patterns.size()), patterns, fits);
}

bool Stretch::holds(Patterns patterns) const {
  return !std::ranges::search(texts, patterns, fits).empty();
}

bool Stretch::has_only(std::string_view pattern) const {
  return std::ranges::all_of(texts, [&](const std::string& text) { return fits(text, pattern); });
}

bool Evidence::concerns_only_xmms() const {
  constexpr RegisterSet kXmms = kRipBit - xmm_bit(kFirstNonvolatileXmm);
  return finding.registers != 0 && (finding.registers & ~kXmms) == 0;
}

bool Evidence::may_be_from(Toolchain compiler) const {
  // A case and a JIT's buffer are no file of a compiler's.
  if (module().file.empty() || (finding.source && has_assembly_name(finding.source->file))) {
    return false;
  }
  return (compiler == Toolchain::kClang && !looks_like_object(module().file)) || marks.has(compiler);
}

bool Evidence::is_surely_from(Toolchain compiler) const {
  return (looks_like_object(module().file) || finding.source) && may_be_from(compiler);
}

std::string Evidence::text_at(Rva rva) const {
  return disassemble(module().bytes_at(rva), rva).text;
}

Stretch Evidence::code_at(Rva rva, size_t count) const {
  Stretch stretch{{rva, rva}};
  while (stretch.texts.size() < count) {
    add_instruction(module(), stretch);
  }
  return stretch;
}

Stretch Evidence::code_in(Range range) const {
  constexpr size_t kMostInstructions = 100'000;
  Stretch stretch{{range.begin, range.begin}};
  while (range.contains(stretch.range.end) && module().is_code(stretch.range.end) &&
         stretch.texts.size() < kMostInstructions) {
    add_instruction(module(), stretch);
  }
  return stretch;
}

bool Evidence::has_in(Range range, std::string_view pattern) const {
  for (Rva rva = range.begin; range.contains(rva) && module().is_code(rva);) {
    const Disassembly instruction = disassemble(module().bytes_at(rva), rva);
    if (fits(instruction.text, pattern)) {
      return true;
    }
    rva += instruction.length;
  }
  return false;
}

Stretch Evidence::prolog() const {
  const std::optional<Link> link = record_at(function.rva);
  return link ? code_in({link->entry.begin, link->entry.begin + link->info.prolog_length()}) : Stretch();
}

bool Evidence::follows(Rva rva, std::initializer_list<uint8_t> bytes) const {
  return rva >= bytes.size() &&
         std::ranges::equal(head(module().bytes_at(rva - bytes.size()), bytes.size()), bytes);
}

std::optional<Link> Evidence::record_at(Rva rva) const {
  const RuntimeFunction* row = module().find_entry(rva);
  if (row == nullptr) {
    return std::nullopt;
  }
  const UnwindResult<Link> link = first_link(module(), *row);
  return link ? std::optional(*link) : std::nullopt;
}

bool Evidence::is_each_stretch(const std::function<bool(const Stretch&)>& test) const {
  Stretch stretch{{finding.rvas.front(), finding.rvas.front()}};
  for (const Rva rva : finding.rvas) {
    if (rva != stretch.range.end && !test(std::exchange(stretch, {{rva, rva}}))) {
      return false;
    }
    add_instruction(module(), stretch);
  }
  return test(stretch);
}

}  // namespace unspool::shapes
