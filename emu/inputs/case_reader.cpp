#include <fmt/format.h>

#include "emu/inputs/case_file.h"
#include "emu/inputs/case_layout.h"
#include "emu/inputs/case_pseudo_operations.h"

namespace unspool {
namespace {

constexpr size_t kLargestCase = size_t{256} << 20U;
constexpr std::string_view kMagic = "unspool-case";

std::optional<Verdict> verdict_from_name(std::string_view name) {
  for (const Verdict verdict : {Verdict::kCorrect, Verdict::kWrong, Verdict::kInconclusive}) {
    if (name == verdict_name(verdict)) {
      return verdict;
    }
  }
  return std::nullopt;
}

/// "48", "4883ec20" or, as C arrays have them, "0x48".
std::optional<std::vector<uint8_t>> parse_bytes(std::string_view digits) {
  const bool prefixed = digits.starts_with("0x") && (digits.size() == 3 || digits.size() == 4);
  if (!prefixed && (digits.size() % 2 != 0 || digits.empty())) {
    return std::nullopt;
  }
  std::vector<uint8_t> bytes;
  for (size_t at = prefixed ? 2 : 0; at < digits.size(); at += 2) {
    const std::optional<uint64_t> byte = parse_number("0x" + std::string(digits.substr(at, 2)));
    if (!byte) {
      return std::nullopt;
    }
    bytes.push_back(static_cast<uint8_t>(*byte));
  }
  return bytes;
}

class CaseReader {
 public:
  Result<Case> read(std::string_view text) && {
    WordReader reader(text);
    for (bool is_first = true;; is_first = false) {
      Result<std::vector<Word>> words = reader.next_line();
      if (!words) {
        return fail(words.error());
      }
      if (words->empty()) {
        return finish();
      }
      CaseLine line(std::move(*words));
      is_first ? read_version(line) : read_statement(line);
      if (const Result<void> done = line.finish(); !done) {
        return fail(done.error());
      }
    }
  }

 private:
  struct Procedure {
    Word where;
    Rva begin = 0;
    bool has_frame = false;
    uint8_t handler_flags = 0;
    std::optional<Word> handler;
    Prolog prolog;
    /// In its place, for version 3.
    std::optional<v3::Recorder> recorder;
  };

  static void read_version(CaseLine& line) {
    if (!line.accept(kMagic)) {
      return line.note(line.first().error("a case starts with `unspool-case 1`"));
    }
    const Word& version = line.peek();
    if (line.number() != 1) {
      line.note(version.error("this release reads version 1 of the case format: a newer unspool is needed"));
    }
  }

  void read_statement(CaseLine& line) {
    if (line.accept("expect")) {
      read_expectation(line);
    } else if (line.accept("convention")) {
      case_.convention = line.value("windows or frame-pointer", convention_from_name);
    } else if (line.accept("base")) {
      image_base_ = line.number();
    } else if (line.accept("code") || line.accept("data")) {
      read_section(line);
    } else if (line.accept("function")) {
      const Word& begin = line.word("the begin address");
      const Word& end = line.word("the end address");
      layout_.add_row(begin, end, line.word("the address of the unwind info"));
    } else if (line.accept("import")) {
      read_import(line);
    } else if (line.accept("symbol")) {
      layout_.add_symbol(line.word("a name"), layout_.here(), SymbolKind::kFunction);
    } else if (line.accept("proc")) {
      read_proc(line);
    } else if (line.accept("endp")) {
      read_endp(line);
    } else if (line.first().text.starts_with('.') && !line.first().text.ends_with(':')) {
      read_pseudo_operation(line);
    } else {
      read_bytes(line);
    }
  }

  void read_expectation(CaseLine& line) {
    if (case_.expected) {
      return line.note(line.first().error("there is an `expect` line already"));
    }
    case_.expected = Expectation{line.value("correct, wrong or inconclusive", verdict_from_name), {}};
    while (!line.at_end()) {
      case_.expected->causes.push_back({line.value("the name of a rule", rule_from_name), std::nullopt});
      if (line.accept("at")) {
        expected_addresses_.emplace_back(case_.expected->causes.size() - 1, line.word("an address"));
      }
    }
  }

  void read_section(CaseLine& line) {
    if (procedure_) {
      return line.note(line.first().error("a section starts before `endp`"));
    }
    const bool has_address = !line.at_end() && !line.peek().is("writable");
    const std::optional<Rva> rva = has_address ? std::optional(line.rva()) : std::nullopt;
    const bool writable = line.accept("writable");
    line.note(layout_.start_section(line.first(), rva, line.first().is("code"), writable));
  }

  /// Several imports may have one name, or none, so only the first becomes a label.
  void read_import(CaseLine& line) {
    const Rva rva = line.rva();
    const Word& name = line.word("a name");
    layout_.add_import(name, rva);
    static_cast<void>(layout_.define(name, rva));
  }

  void read_proc(CaseLine& line) {
    if (procedure_) {
      return line.note(line.first().error("a procedure starts before `endp`"));
    }
    const Word& name = line.word("a name");
    Procedure procedure{.where = line.first(), .begin = layout_.here(), .has_frame = line.accept("frame")};
    if (procedure.has_frame && line.accept("version")) {
      line.value("3", [](std::string_view text) { return text == "3" ? std::optional(3) : std::nullopt; });
      procedure.recorder.emplace();
    }
    if (procedure.has_frame && line.accept("handler")) {
      procedure.handler = line.word("the handler");
      procedure.handler_flags = kFlagAnyHandler;
    }
    layout_.add_symbol(name, procedure.begin, SymbolKind::kFunction);
    line.note(layout_.define(name, procedure.begin));
    procedure_ = std::move(procedure);
  }

  void read_endp(CaseLine& line) {
    if (!procedure_) {
      return line.note(line.first().error("`endp` has no procedure to end"));
    }
    if (procedure_->has_frame) {
      const Range range{procedure_->begin, layout_.here()};
      Result<UnwindRecord> record = fail("the procedure has no .endprolog");
      if (procedure_->recorder) {
        record = procedure_->recorder->record(range.size());
      } else if (procedure_->prolog.has_ended()) {
        record = procedure_->prolog.record();
      }
      if (!record) {
        return line.note(line.first().error(record.error().message));
      }
      record->flags = procedure_->handler_flags;
      layout_.add_row(range, std::move(*record), procedure_->handler);
    }
    procedure_.reset();
  }

  void read_pseudo_operation(CaseLine& line) {
    if (!procedure_ || !procedure_->has_frame) {
      return line.note(line.first().error("a pseudo-operation needs `proc NAME frame` before it"));
    }
    const uint64_t at = layout_.here() - procedure_->begin;
    const Result<void> applied = procedure_->recorder ? apply_for_version_3(line, *procedure_->recorder, at)
                                                      : apply_pseudo_operation(line, procedure_->prolog, at);
    if (!applied) {
      line.note(line.first().error(applied.error().message));
    }
  }

  void read_bytes(CaseLine& line) {
    using enum CaseLayout::Reference;
    while (!line.at_end()) {
      if (line.peek().text.size() > 1 && line.peek().text.ends_with(':')) {
        Word label = line.word("a label");
        label.text.pop_back();
        line.note(layout_.define(label, layout_.here()));
      } else if (line.accept("rel8")) {
        layout_.add_reference(kRel8, line.word("a target"));
      } else if (line.accept("rel32")) {
        layout_.add_reference(kRel32, line.word("a target"));
      } else if (line.accept("rva")) {
        layout_.add_reference(kRva, line.word("a target"));
      } else if (line.accept("address")) {
        layout_.add_reference(kAddress, line.word("a target"));
      } else {
        for (const uint8_t byte : line.value("a keyword or bytes in hexadecimal", parse_bytes)) {
          layout_.add_byte(byte);
        }
      }
    }
  }

  Result<Case> finish() {
    if (procedure_) {
      return procedure_->where.error("the procedure has no `endp`");
    }
    for (const auto& [cause, word] : expected_addresses_) {
      const Result<Rva> rva = layout_.resolve(word);
      if (!rva || !case_.expected) {
        return fail(rva.error());
      }
      case_.expected->causes[cause].first = *rva;
    }
    Result<Module> module = layout_.link(image_base_);
    if (!module) {
      return fail(module.error());
    }
    if (std::ranges::none_of(module->sections, &Section::executable)) {
      return Word{"", 1, 1}.error("the case holds no code");
    }
    case_.module = std::move(*module);
    return std::move(case_);
  }

  Case case_;
  CaseLayout layout_;
  uint64_t image_base_ = 0x180000000;
  std::optional<Procedure> procedure_;
  std::vector<std::pair<size_t, Word>> expected_addresses_;
};

/// The comment lines that come before the first statement but the version.
std::string leading_comment(std::string_view text) {
  std::string comment;
  for (int statements = 0; !text.empty() && statements < 2;) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (line.starts_with(';') || line.starts_with('#')) {
      comment += comment.empty() ? "" : "\n";
      comment += line.substr(std::min(line.find_first_not_of(";# "), line.size()));
    } else if (!line.empty()) {
      ++statements;
    }
  }
  return comment;
}

}  // namespace

bool looks_like_case(Bytes file) {
  constexpr size_t kLongestPreamble = 1U << 16U;
  const std::string start = decode_text(head(file, kLongestPreamble));
  const Result<std::vector<Word>> words = WordReader(start).next_line();
  return words && !words->empty() && words->front().is(kMagic);
}

Result<Case> read_case(Bytes file) {
  if (file.size() > kLargestCase) {
    return fail("too large: a case file may have at most 256 MiB");
  }
  const std::string text = decode_text(file);
  Result<Case> subject = CaseReader().read(text);
  if (subject) {
    subject->description = leading_comment(text);
  }
  return subject;
}

}  // namespace unspool
