#include "fuzz/exchange/answer_text.h"

#include <fmt/format.h>

#include <set>

#include "emu/check/comparison.h"

namespace unspool {
namespace {

/// Hexadecimal, with or without 0x, as debuggers print it.
std::optional<uint64_t> parse_hexadecimal(std::string_view text) {
  if (text == "none") {
    return 0;
  }
  return parse_number(text.starts_with("0x") ? std::string(text) : fmt::format("0x{}", text));
}

std::optional<Xmm> parse_vector(std::string_view text) {
  text.remove_prefix(text.starts_with("0x") ? 2 : 0);
  const size_t split = text.size() - std::min<size_t>(text.size(), 16);
  const std::optional<uint64_t> low = parse_hexadecimal(text.substr(split));
  const std::optional<uint64_t> high = split != 0 ? parse_hexadecimal(text.substr(0, split)) : 0;
  return low && high ? std::optional(Xmm{*low, *high}) : std::nullopt;
}

/// Where a field's value goes; null if there is no such field.
uint64_t* field_named(std::string_view name, WrittenAnswer& written) {
  Answer& answer = written.answer;
  const auto output = [&](Aspect aspect, uint64_t& value) {
    answer.outputs |= aspect_bit(aspect);
    return &value;
  };
  if (name == "rip") {
    written.registers |= kRipBit;
    return &answer.caller.rip;
  }
  if (const std::optional<Gpr> reg = gpr_from_name(name); reg && *reg < kRegisterCount) {
    written.registers |= gpr_bit(*reg);
    return &answer.caller.gpr[*reg];
  }
  if (name == "handler") {
    return output(Aspect::kHandler, answer.handler);
  }
  if (name == "handler-data") {
    return output(Aspect::kHandlerData, answer.handler_data);
  }
  if (name == "establisher-frame") {
    return output(Aspect::kEstablisherFrame, answer.establisher_frame);
  }
  const std::string_view pointee = name.starts_with("at-") ? name.substr(3) : "";
  if (const std::optional<Gpr> reg = gpr_from_name(pointee); reg && *reg < kRegisterCount) {
    return output(Aspect::kPointers, answer.found_at.gpr[*reg]);
  }
  const std::optional<uint8_t> xmm = xmm_from_name(pointee);
  return xmm ? output(Aspect::kPointers, answer.found_at.xmm[*xmm]) : nullptr;
}

/// Only where versions of Windows differ can two answers be right.
Result<void> read_alternative(const Word& word, std::string_view name, std::string_view value,
                              WrittenAnswer& written) {
  const std::optional<uint64_t> number = parse_hexadecimal(value);
  const std::optional<Gpr> pointee = name.starts_with("at-") ? gpr_from_name(name.substr(3)) : std::nullopt;
  if (name == "establisher-frame" && number) {
    written.other_establisher_frame = number;
  } else if (name == "handler" && value == "none") {
    written.may_omit_handler = true;
  } else if (pointee && value == "none") {
    written.may_omit_pointers |= gpr_bit(*pointee);
  } else {
    return word.error("expected one value");
  }
  return {};
}

Result<void> read_field(const Word& word, WrittenAnswer& written) {
  const std::string text = to_lower(word.text);
  const size_t sign = text.find('=');
  if (sign == std::string::npos) {
    return word.error("expected NAME=VALUE, such as rip=0x180001000");
  }
  const std::string_view name = std::string_view(text).substr(0, sign);
  const std::string_view values = std::string_view(text).substr(sign + 1);
  const std::string_view value = values.substr(0, values.find('|'));
  if (value.size() != values.size()) {
    if (Result<void> read = read_alternative(word, name, values.substr(value.size() + 1), written); !read) {
      return read;
    }
  }
  if (const std::optional<uint8_t> xmm = xmm_from_name(name)) {
    const std::optional<Xmm> vector = parse_vector(value);
    written.answer.caller.xmm[*xmm] = vector.value_or(Xmm());
    written.registers |= *xmm >= kFirstNonvolatileXmm ? xmm_bit(*xmm) : 0;
    return vector ? Result<void>() : word.error("expected up to 32 hexadecimal digits");
  }
  uint64_t* field = field_named(name, written);
  const std::optional<uint64_t> number = parse_hexadecimal(value);
  if (field == nullptr || !number) {
    return word.error(field == nullptr ? fmt::format("there is no field named {}", printable(name))
                                       : "expected a hexadecimal number");
  }
  *field = *number;
  return {};
}

}  // namespace

std::string write_registers(const Context& context, RegisterSet registers) {
  std::string text = fmt::format(" rip={:#x} rsp={:#x}", context.rip, context.gpr[kRsp]);
  for_each_bit(registers & UINT16_MAX & ~kRspBit,
               [&](unsigned reg) { text += fmt::format(" {}={:#x}", gpr_name(reg), context.gpr[reg]); });
  for (unsigned reg = kFirstNonvolatileXmm; reg < kRegisterCount; ++reg) {
    if ((registers & xmm_bit(reg)) != 0) {
      text += fmt::format(" xmm{}=0x{:016x}{:016x}", reg, context.xmm[reg].high, context.xmm[reg].low);
    }
  }
  return text;
}

std::string write_answer(const WrittenAnswer& written) {
  const Answer& answer = written.answer;
  std::string text = write_registers(answer.caller, written.registers);
  text += answer.handler == 0 ? " handler=none"
                              : fmt::format(" handler={:#x}{} handler-data={:#x}", answer.handler,
                                            written.may_omit_handler ? "|none" : "", answer.handler_data);
  text += fmt::format(" establisher-frame={:#x}", answer.establisher_frame);
  text += written.other_establisher_frame ? fmt::format("|{:#x}", *written.other_establisher_frame) : "";
  for_each_bit(written.registers & (kRipBit - 1) & ~kRspBit, [&](unsigned bit) {
    if (const uint64_t pointer = location_of(1U << bit, answer.found_at); pointer != 0) {
      text += fmt::format(" at-{}={:#x}{}", register_name(1U << bit), pointer,
                          ((written.may_omit_pointers >> bit) & 1U) != 0 ? "|none" : "");
    }
  });
  return text;
}

Result<WrittenAnswer> read_answer(std::span<const Word> words) {
  WrittenAnswer written{{{Answer::kUnwound}}};
  if (words.size() == 1 && (words[0].is("none") || words[0].is("unsupported"))) {
    written.answer.status = words[0].is("none") ? Answer::kGaveUp : Answer::kDeclined;
    return written;
  }
  std::set<std::string> names;
  for (const Word& word : words) {
    if (const std::string name = to_lower(word.text.substr(0, word.text.find('=')));
        !names.insert(name).second) {
      return word.error(fmt::format("{} is given twice", printable(name)));
    }
    if (const Result<void> read = read_field(word, written); !read) {
      return fail(read.error());
    }
  }
  if ((~written.registers & (kRipBit | kRspBit)) != 0) {
    return words.front().error("an answer needs rip and rsp, or else is `none` or `unsupported`");
  }
  return written;
}

Result<void> read_thread_lines(Bytes file, std::string_view header, const ThreadLineReader& read_line) {
  const std::string text = decode_text(file);
  WordReader reader(text);
  bool has_header = false;
  Result<std::vector<Word>> line;
  while ((line = reader.next_line()) && !line->empty()) {
    const std::vector<Word>& words = *line;
    // Files may be joined with `cat`, so the header may come again.
    if (words[0].is(header)) {
      if (words.size() != 2 || !words[1].is("1")) {
        return words.back().error("this release reads version 1 of the format");
      }
      has_header = true;
      continue;
    }
    const std::optional<uint64_t> thread = parse_number(words[0].text);
    if (!has_header) {
      break;
    }
    if (!thread || *thread > UINT32_MAX || words.size() == 1) {
      return words[0].error("expected the number of a thread, and then its answer");
    }
    if (Result<void> read = read_line(words[0], static_cast<uint32_t>(*thread), std::span(words).subspan(1));
        !read) {
      return read;
    }
  }
  if (!line) {
    return fail(line.error());
  }
  return has_header ? Result<void>() : fail(fmt::format("1:1: the file must start with `{} 1`", header));
}

}  // namespace unspool
