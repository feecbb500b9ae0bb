#include "fuzz/paths/subject.h"

#include "fuzz/mutation/rewrites.h"
#include "fuzz/paths/writer.h"

namespace unspool::paths {
namespace {

/// The recipe starts with whether to slip, how, where, and in which variant.
constexpr size_t kSlipBytes = 4;

void write_function(Writer& writer) {
  const Scope scope;
  const unsigned outermost = 1 + writer.choices.below(5);
  writer.statements_left = writer.choices.below(8);
  write_prolog(writer);
  for (unsigned count = 0; count < outermost; ++count) {
    write_statement(writer, scope);
  }
  write_work(writer, scope);
  write_epilog(writer, scope, true);
  if (!writer.deferred.empty() && writer.layout.has_chains && writer.choices.one_in(2)) {
    start_fragment(writer, writer.frame_entry);
  }
  write_deferred(writer);
}

Result<Subject> write_subject(Writer& writer) {
  Subject subject{.slip = writer.slips.chosen()};
  subject.module.symbols.push_back({kTextRva, SymbolKind::kExported, "f"});
  write_function(writer);
  subject.code = {kTextRva, writer.code.here()};
  end_entries(writer);
  const size_t own_entries = writer.entries.size();
  write_callees(writer, subject.module);
  write_tables(writer, own_entries, subject.module);
  for (const GuardedCall& guarded : writer.guarded_calls) {
    writer.unknowns[guarded.unknown].landing_pad = writer.code.address(guarded.pad);
  }
  subject.unknowns = std::move(writer.unknowns);
  if (const Result<void> linked = std::move(writer.code).link(subject.module); !linked) {
    return fail(linked.error());
  }
  sort_module(subject.module);
  return subject;
}

/// The code stays as it is, since the CPU that finds the truth knows no APX.
Subject with_version_3(Subject subject) {
  Draft draft = lift(subject.module);
  for (size_t index = 0; index < draft.entries.size(); ++index) {
    convert_to_version_3(draft, index);
  }
  subject.module = lower(draft);
  return subject;
}

}  // namespace

Result<Subject> generate_subject(Bytes recipe) {
  if (take_version_3_mark(recipe)) {
    return generate_subject(recipe).map(with_version_3);
  }
  const Bytes shape = tail(head(recipe, kSubjectRecipeSize), kSlipBytes);
  Writer first(shape, Slips());
  Result<Subject> faultless = write_subject(first);
  Choices choices(head(recipe, kSlipBytes));
  if (!choices.one_in(2)) {
    return faultless;
  }
  const unsigned kind = choices.below(256);
  const unsigned place = choices.below(256);
  const unsigned variant = choices.below(256);
  Writer second(shape, first.slips.choose(kind, place, variant));
  return write_subject(second);
}

}  // namespace unspool::paths
