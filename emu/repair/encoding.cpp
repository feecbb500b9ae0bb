#include "emu/repair/encoding.h"

#include <map>
#include <ranges>

namespace unspool::repair {
namespace {

Operation operation_for(const Step& step) {
  const auto at = static_cast<uint8_t>(step.at);
  switch (step.kind) {
    case Step::kPush:
      return push_operation(at, Gpr{step.reg});
    case Step::kAllocate:
      return allocate_operation(at, step.amount);
    case Step::kSetFrame:
      return set_frame_operation(at);
    case Step::kSave:
      return save_operation(at, Gpr{step.reg}, step.amount);
    case Step::kSaveXmm:
      return save_xmm_operation(at, step.reg, step.amount);
    case Step::kMachineFrame:
      break;
  }
  return machine_frame_operation(at, step.amount != 0);
}

/// Two pushes of one instruction become a pair. Epilogs for which there is no room are left out.
UnwindRecord as_version_3(const Record& record) {
  UnwindRecord older = unwind_record_for(record);
  v3::Body body{.epilogs = record.epilogs};
  for (const Operation& operation : older.operations) {
    v3::Step step = *step_for(operation, older);
    step.at = static_cast<uint16_t>(std::max(operation.code_offset - 1, 0));
    v3::Step* later = body.prolog.empty() ? nullptr : &body.prolog.back();
    if (later != nullptr && later->kind == v3::Step::kPush && step.kind == v3::Step::kPush &&
        later->at == step.at && operation.code_offset != 0) {
      *later = {.kind = v3::Step::kPushPair, .reg = step.reg, .second = later->reg, .at = step.at};
    } else {
      body.prolog.push_back(step);
    }
  }
  while (!v3::encode(body, 0, record.prolog_size)) {
    if (body.epilogs.empty()) {
      return older;
    }
    body.epilogs.pop_back();
  }
  return version_3_record(std::move(body), record.prolog_size);
}

class PlanEncoder {
 public:
  PlanEncoder(const Plan& plan, Rva origin) : plan_(plan), tables_{.origin = origin} {
    const auto own = std::ranges::find_if(plan.pieces, [](const Piece& piece) { return !piece.fragment; });
    is_indirect_ = plan.counts_from_entry && plan.pieces.size() > 1;
    const bool has_own_row = own != plan.pieces.end() && !is_indirect_;
    whole_ = {plan.entry, has_own_row ? own->range.end : end_of_entry_range()};
  }

  NewTables run() && {
    for (const Piece& piece : plan_.pieces) {
      Rva record = piece.fragment ? add_fragment(*piece.fragment) : primary();
      if (is_indirect_ && (!piece.fragment || piece.fragment->extends_primary)) {
        record = add_inner_row({whole_.begin, whole_.end, record}) + 1;
      }
      tables_.rows.push_back({piece.range.begin, piece.range.end, record});
    }
    return std::move(tables_);
  }

 private:
  UnwindRecord record_for(const Record& record) const {
    return plan_.is_version_3 ? as_version_3(record) : unwind_record_for(record);
  }

  Rva end_of_entry_range() const {
    Rva end = plan_.entry;
    for (const Piece& piece : plan_.pieces) {
      end = piece.range.contains(end) ? piece.range.end : end;
    }
    return end;
  }

  /// Equal bytes are kept once.
  Rva add_bytes(const std::vector<uint8_t>& bytes, bool ends_with_row) {
    std::vector<uint8_t>& records = tables_.records;
    const auto [known, is_new] = addresses_.try_emplace(bytes, tables_.origin + records.size());
    if (is_new) {
      records.insert(records.end(), bytes.begin(), bytes.end());
    }
    if (is_new && ends_with_row) {
      tables_.inner_rows.push_back(static_cast<uint32_t>(records.size() - sizeof(RuntimeFunction)));
    }
    return known->second;
  }

  Rva add_inner_row(const RuntimeFunction& row) {
    std::vector<uint8_t> bytes;
    append(bytes, row);
    return add_bytes(bytes, true);
  }

  Rva add_chained(const Record& record, Rva parent) {
    UnwindRecord chained = record_for(record);
    chained.flags = kFlagChained;
    chained.parent = {whole_.begin, whole_.end, parent};
    return add_bytes(encode(chained), true);
  }

  /// Puts a record where the old one was, so that it ends at the same handler. Nothing if it does not fit.
  std::optional<Rva> put_before_handler(const Record& record) {
    const UnwindInfo& old = *plan_.handler;
    UnwindRecord replacement = record_for(record);
    replacement.flags = old.version == 3 ? old.flags & kFlagAnyHandler : old.flags;
    std::vector<uint8_t> bytes = encode(replacement);
    if (bytes.size() > old.size()) {
      return std::nullopt;
    }
    const auto start = static_cast<Rva>(old.handler_data() - bytes.size());
    bytes.resize(bytes.size() - sizeof(Rva));
    tables_.patch = Patch{start, std::move(bytes)};
    return start;
  }

  Rva add_primary() {
    if (!plan_.handler) {
      return add_bytes(encode(record_for(plan_.primary)), false);
    }
    if (plan_.handler->version == 1 && !plan_.is_version_3 && record_from(*plan_.handler) == plan_.primary) {
      return plan_.handler->rva;
    }
    if (const std::optional<Rva> in_place = put_before_handler(plan_.primary)) {
      return *in_place;
    }
    // A record with no codes always fits, and then the codes are chained to it.
    return add_chained(plan_.primary, *put_before_handler({.prolog_size = plan_.primary.prolog_size}));
  }

  Rva primary() {
    if (!primary_) {
      primary_ = add_primary();
    }
    return *primary_;
  }

  /// The end of the chain for fragments that describe their whole frame. Windows takes two rows for one
  /// function if their chains end at the same begin address, whatever the records there are.
  Rva bare_primary() {
    Record bare;
    if (plan_.is_interrupt) {
      bare.steps.push_back({.kind = Step::kMachineFrame});
    }
    return add_bytes(encode(record_for(bare)), false);
  }

  Rva add_fragment(const Fragment& fragment) {
    Rva parent = fragment.extends_primary ? primary() : bare_primary();
    for (const Record& record : std::views::reverse(fragment.records)) {
      parent = add_chained(record, parent);
    }
    return parent;
  }

  const Plan& plan_;
  NewTables tables_;
  bool is_indirect_ = false;
  /// The range that parents, and the rows behind indirect ones, are given.
  Range whole_;
  std::optional<Rva> primary_;
  std::map<std::vector<uint8_t>, Rva> addresses_;
};

}  // namespace

UnwindRecord unwind_record_for(const Record& record) {
  UnwindRecord result;
  result.version = record.has_epilogs ? 1 : 2;
  result.prolog_size = static_cast<uint8_t>(record.prolog_size);
  if (record.base) {
    result.frame_register = record.base->reg;
    result.frame_offset = static_cast<uint8_t>(record.base->offset);
  }
  std::ranges::transform(std::views::reverse(record.steps), std::back_inserter(result.operations),
                         operation_for);
  return result;
}

NewTables encode_plan(const Plan& plan, Rva origin) {
  return PlanEncoder(plan, origin).run();
}

}  // namespace unspool::repair
