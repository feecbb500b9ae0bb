#include "emu/repair/advice/dialect.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <ranges>

#include "emu/check/comparison.h"
#include "emu/repair/encoding.h"

namespace unspool::repair {
namespace {

/// A name comes from the input, and goes into source code.
bool is_identifier(std::string_view name) {
  return !name.empty() && std::ranges::all_of(name, [](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
           std::string_view("_.$@?").find(letter) != std::string_view::npos;
  });
}

}  // namespace

Dialect::Dialect(Syntax syntax, bool is_intel, std::string_view name, const Revision& revision)
    : syntax_(syntax),
      is_att_(syntax == Syntax::kGas && !is_intel),
      name_(is_identifier(name) ? std::string(name) : fmt::format("function_{:x}", revision.entry)),
      revision_(revision) {
  std::ranges::copy_if(revision.lines(), std::back_inserter(directives_),
                       [](const Line* line) { return line->kind == Line::kDirective; });
}

std::string Dialect::number(int64_t value) const {
  if (value < 10) {
    return value < 0 ? "-" + number(-value) : std::to_string(value);
  }
  const std::string digits = fmt::format("{:x}", value);
  return syntax_ == Syntax::kMasm ? fmt::format("{}{}h", digits.front() > '9' ? "0" : "", digits)
                                  : "0x" + digits;
}

std::string Dialect::reg(std::string_view name) const {
  return fmt::format("{}{}", is_att_ ? "%" : "", name);
}

std::string Dialect::directive(const Step& step, const std::optional<FrameBase>& base) const {
  const bool is_masm = syntax_ == Syntax::kMasm;
  const std::string_view prefix = is_masm ? "." : ".seh_";
  switch (step.kind) {
    case Step::kPush:
      return fmt::format("{}pushreg {}", prefix, reg(gpr_name(step.reg)));
    case Step::kAllocate:
      return fmt::format("{} {}", is_masm ? ".allocstack" : ".seh_stackalloc", number(step.amount));
    case Step::kSetFrame:
      return fmt::format("{}setframe {}, {}", prefix, reg(gpr_name(base.value_or(FrameBase()).reg)),
                         number(base.value_or(FrameBase()).offset));
    case Step::kSave:
      return fmt::format("{}savereg {}, {}", prefix, reg(gpr_name(step.reg)), number(step.amount));
    case Step::kSaveXmm:
      return fmt::format("{}savexmm{} {}, {}", prefix, is_masm ? "128" : "", reg(xmm_name(step.reg)),
                         number(step.amount));
    case Step::kMachineFrame:
      break;
  }
  return fmt::format("{}pushframe{}", prefix, step.amount != 0 ? " code" : "");
}

std::string Dialect::instruction(const Line& line) const {
  const auto pair = [this](std::string_view mnemonic, std::string_view to, std::string_view from) {
    return fmt::format("{} {}, {}", mnemonic, is_att_ ? from : to, is_att_ ? to : from);
  };
  if (line.kind == Line::kAllocate || line.kind == Line::kRelease) {
    return pair(fmt::format("{}{}", line.kind == Line::kAllocate ? "sub" : "add", is_att_ ? "q" : ""),
                reg("rsp"), (is_att_ ? "$" : "") + number(line.amount));
  }
  const std::string offset = line.amount == 0 ? "" : number(line.amount);
  const std::string slot =
      is_att_ ? fmt::format("{}({})", offset, reg(gpr_name(line.base)))
              : fmt::format("[{}{}{}]", gpr_name(line.base), line.amount > 0 ? "+" : "", offset);
  const std::string_view vector_copy = line.is_aligned ? "movaps" : "movups";
  const std::string_view mnemonic = (line.value & kXmmBits) != 0 ? vector_copy : is_att_ ? "movq" : "mov";
  const std::string value = reg(register_name(line.value));
  return line.kind == Line::kStore ? pair(mnemonic, slot, value) : pair(mnemonic, value, slot);
}

/// Labels of this form do not end the scope of the function's own local labels.
std::string Dialect::label(std::string_view part) const {
  return fmt::format("..@{}.{}", name_, part);
}

std::string Dialect::label_for(const Line* line) const {
  return label(std::to_string(std::ranges::find(directives_, line) - directives_.begin() + 1));
}

std::string Dialect::spell(const Line& line) const {
  if (line.kind == Line::kDirective) {
    return syntax_ == Syntax::kNasm ? label_for(&line) + ":" : directive(line.step, revision_.base);
  }
  if (line.kind == Line::kEndOfProlog) {
    return syntax_ == Syntax::kNasm ? "" : syntax_ == Syntax::kMasm ? ".endprolog" : ".seh_endprologue";
  }
  return instruction(line);
}

std::string Dialect::opening() const {
  if (syntax_ == Syntax::kNasm) {
    return label("0") + ":";
  }
  return syntax_ == Syntax::kMasm ? name_ + " PROC FRAME" : ".seh_proc " + name_;
}

/// The bytes come from the encoder that `repair` uses. Only the offsets are left to the assembler.
std::vector<std::string> Dialect::nasm_codes() const {
  Record record{.base = revision_.base};
  std::ranges::transform(directives_, std::back_inserter(record.steps), &Line::step);
  const UnwindRecord encoded = unwind_record_for(record);
  const Dialect readable(Syntax::kMasm, true, name_, revision_);
  const std::string prolog_end = directives_.empty() ? label("0") : label_for(directives_.back());
  std::vector<std::string> lines = {fmt::format("db 1, {} - {}, {}, {:#04x}", prolog_end, label("0"),
                                                encoded.slot_count(),
                                                encoded.frame_register | encoded.frame_offset)};
  auto line = directives_.rbegin();
  for (const Operation& operation : encoded.operations) {
    std::vector<uint8_t> bytes;
    encode_operation(operation, bytes);
    lines.push_back(fmt::format("db {} - {}, {:#04x} ; {}", label_for(*line), label("0"),
                                fmt::join(tail(bytes, 1), ", "),
                                readable.directive((*line)->step, revision_.base).substr(1)));
    ++line;
  }
  if (encoded.slot_count() % 2 != 0) {
    lines.emplace_back("dw 0");
  }
  return lines;
}

std::vector<std::string> Dialect::closing() const {
  if (syntax_ != Syntax::kNasm) {
    return {syntax_ == Syntax::kMasm ? name_ + " ENDP" : ".seh_endproc"};
  }
  std::vector<std::string> lines = {
      label("end") + ":", "[section .pdata rdata align=4]",
      fmt::format("dd {} wrt ..imagebase, {} wrt ..imagebase, {} wrt ..imagebase", label("0"), label("end"),
                  label("info")),
      "[section .xdata rdata align=8]", label("info") + ":"};
  std::ranges::move(nasm_codes(), std::back_inserter(lines));
  lines.emplace_back("__SECT__");
  return lines;
}

bool is_intel_at(const SourceFile& file, size_t line) {
  for (const std::string& text :
       std::views::reverse(std::span(file.lines).first(std::min(line, file.lines.size())))) {
    if (text.find(".intel_syntax") != std::string::npos || text.find(".att_syntax") != std::string::npos) {
      return text.find("noprefix") != std::string::npos;
    }
  }
  return false;
}

}  // namespace unspool::repair
