#include "emu/inputs/case_layout.h"

#include <fmt/format.h>

namespace unspool {

Result<void> CaseLayout::start_section(const Word& where, std::optional<Rva> rva, bool executable,
                                       bool writable) {
  top_ = std::max(top_, pieces_.empty() ? 0 : pieces_.back().end());
  const uint64_t start = rva ? *rva : align_up(top_ + 1, 0x1000);
  if (start > UINT32_MAX) {
    return where.error("there is no room below 4 GiB");
  }
  pieces_.push_back({where, static_cast<Rva>(start), executable, writable, {}});
  return {};
}

Rva CaseLayout::here() {
  if (pieces_.empty()) {
    pieces_.push_back({{"", 1, 1}, 0x1000, true, false, {}});
  }
  return static_cast<Rva>(pieces_.back().end());
}

void CaseLayout::add_byte(uint8_t byte) {
  here();
  pieces_.back().bytes.push_back(byte);
}

void CaseLayout::add_reference(Reference kind, Word target) {
  constexpr std::array<size_t, 4> kSizes = {1, 4, 4, 8};
  here();
  std::vector<uint8_t>& bytes = pieces_.back().bytes;
  fixups_.push_back({kind, std::move(target), pieces_.size() - 1, bytes.size()});
  bytes.resize(bytes.size() + kSizes[static_cast<size_t>(kind)]);
}

Result<void> CaseLayout::define(const Word& name, Rva rva) {
  const std::string key = to_lower(name.text);
  const auto [first, last] = labels_.equal_range(key);
  if (std::any_of(first, last, [&](const auto& label) { return label.second.first == name.text; })) {
    return name.error(fmt::format("{} is defined twice", to_word(name.text)));
  }
  labels_.emplace(key, std::pair(name.text, rva));
  return {};
}

void CaseLayout::add_symbol(const Word& name, Rva rva, SymbolKind kind) {
  // A case does not say which of its names are exported.
  module_.symbols.push_back({rva, kind, module_.keep(name.text), true});
}

void CaseLayout::add_import(const Word& name, Rva rva) {
  module_.imports.push_back({rva, module_.keep(name.text)});
  top_ = std::max<uint64_t>(top_, rva);
}

void CaseLayout::add_row(Word begin, Word end, Word unwind_info) {
  rows_.push_back({std::move(begin), std::move(end), std::move(unwind_info)});
}

void CaseLayout::add_row(Range range, UnwindRecord record, std::optional<Word> handler) {
  described_.push_back({range, std::move(record), std::move(handler)});
}

Result<Rva> CaseLayout::resolve(const Word& word) const {
  if (const std::optional<uint64_t> number = word.is_quoted ? std::nullopt : parse_number(word.text)) {
    if (*number > UINT32_MAX) {
      return word.error("an RVA has at most 32 bits");
    }
    return static_cast<Rva>(*number);
  }
  const auto [first, last] = labels_.equal_range(to_lower(word.text));
  if (first == last) {
    return word.error(fmt::format("{} is neither a number nor a label", to_word(word.text)));
  }
  const auto exact =
      std::find_if(first, last, [&](const auto& label) { return label.second.first == word.text; });
  return (exact != last ? exact : first)->second.second;
}

Result<void> CaseLayout::apply(const Fixup& fixup) {
  const Result<Rva> target = resolve(fixup.target);
  if (!target) {
    return fail(target.error());
  }
  Piece& piece = pieces_[fixup.piece];
  const int64_t distance = int64_t{*target} - static_cast<int64_t>(piece.start + fixup.offset);
  switch (fixup.kind) {
    case Reference::kRel8:
      if (distance - 1 < INT8_MIN || distance - 1 > INT8_MAX) {
        return fixup.target.error(fmt::format("rel8 cannot go {} bytes", distance - 1));
      }
      store(piece.bytes, fixup.offset, static_cast<int8_t>(distance - 1));
      break;
    case Reference::kRel32:
      store(piece.bytes, fixup.offset, static_cast<int32_t>(distance - 4));
      break;
    case Reference::kRva:
      store(piece.bytes, fixup.offset, *target);
      break;
    case Reference::kAddress:
      store(piece.bytes, fixup.offset, module_.image_base + *target);
      module_.pointer_targets.push_back(*target);
      break;
  }
  return {};
}

Result<void> CaseLayout::place_rows() {
  for (const std::array<Word, 3>& words : rows_) {
    std::array<Rva, 3> fields{};
    for (size_t index = 0; index < fields.size(); ++index) {
      const Result<Rva> value = resolve(words[index]);
      if (!value) {
        return fail(value.error());
      }
      fields[index] = *value;
    }
    module_.table.push_back({fields[0], fields[1], fields[2]});
  }
  return {};
}

/// Rows that are written out keep their order, even a wrong one. With `proc`, the table is sorted.
Result<void> CaseLayout::place_records() {
  if (described_.empty()) {
    return {};
  }
  if (const Result<void> started = start_section(pieces_.back().where, std::nullopt, false, false);
      !started) {
    return started;
  }
  for (Described& row : described_) {
    const Result<Rva> handler = row.handler ? resolve(*row.handler) : Rva{0};
    if (!handler) {
      return fail(handler.error());
    }
    row.record.handler = *handler;
    module_.table.push_back({row.range.begin, row.range.end, here()});
    std::ranges::copy(encode(row.record), std::back_inserter(pieces_.back().bytes));
    if (row.handler) {
      // Empty handler data, so that the next record is not taken for it.
      append<uint32_t>(pieces_.back().bytes, 0);
    }
  }
  std::ranges::sort(module_.table);
  return {};
}

Result<void> CaseLayout::place_sections() {
  std::erase_if(pieces_, [](const Piece& piece) { return piece.bytes.empty(); });
  std::ranges::stable_sort(pieces_, {}, &Piece::start);
  for (Piece& piece : pieces_) {
    if (piece.end() >= UINT32_MAX) {
      return piece.where.error("the section ends beyond 4 GiB");
    }
    if (!module_.sections.empty() && piece.start < module_.sections.back().range.end) {
      return piece.where.error(
          fmt::format("the section overlaps the one at {:#x}", module_.sections.back().range.begin));
    }
    const Range range{piece.start, static_cast<Rva>(piece.end())};
    module_.sections.push_back({piece.executable ? "code" : "data", range,
                                module_.keep(std::move(piece.bytes)), piece.executable, piece.writable});
  }
  return {};
}

Result<Module> CaseLayout::link(uint64_t image_base) {
  module_.image_base = image_base;
  Result<void> status;
  for (const Fixup& fixup : fixups_) {
    status = status.and_then([&] { return apply(fixup); });
  }
  return status.and_then([&] { return place_rows(); })
      .and_then([&] { return place_records(); })
      .and_then([&] { return place_sections(); })
      .map([&] {
        sort_module(module_);
        return std::move(module_);
      });
}

}  // namespace unspool
