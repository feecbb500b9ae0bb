#include "emu/repair/advice/rehousing.h"

#include "emu/explore/entry_state.h"
#include "emu/repair/fragments.h"

namespace unspool::repair {
namespace {

/// An instruction with the frames around it.
struct Statement {
  Instruction instruction;
  const TrueFrame* before;
  /// Null unless it runs on into the next.
  const TrueFrame* after;

  const Form& form() const { return *instruction.form; }

  /// What its memory operand names, if that is one slot.
  std::optional<Place> place() const {
    const MemoryOperand& memory = form().memory;
    if (!memory.present || memory.base >= kRegisterCount) {
      return std::nullopt;
    }
    const std::optional<int64_t> pointer = before->pointer(memory.base);
    return Place{pointer ? Place::kTop : memory.base, pointer.value_or(0) + instruction.displacement};
  }

  /// The register that it copies to or from memory, whole.
  RegisterSet copied_register() const {
    const bool copies = form().effect == Effect::kCopy || form().effect == Effect::kVectorCopy;
    const Operand& operand = form().memory.writes ? form().second : form().first;
    if (copies && operand.kind == Operand::kXmm && operand.size == 16 &&
        operand.reg >= kFirstNonvolatileXmm) {
      return xmm_bit(operand.reg);
    }
    return copies && operand.kind == Operand::kGpr && operand.size == 8 ? gpr_bit(operand.reg) : 0;
  }
};

/// A frame of this size may skip the stack's guard page.
constexpr int64_t kUnprobedFrameLimit = 4096;

struct NewSlot {
  RegisterSet value;
  /// From the top of the stack.
  int64_t address;
};

class Rehouser {
 public:
  Rehouser(const Parts& code, const Territory& territory, const Record& record,
           const std::map<Rva, Edit>& edits)
      : territory_(territory), record_(record), edits_(edits) {
    for (const Stop& stop : territory.stops) {
      const Instruction instruction = code.decode(stop.rva);
      const bool runs_on = instruction.flows(Flow::kNext) && &stop != &territory.stops.back() &&
                           (&stop)[1].rva == instruction.next();
      if (instruction.form != nullptr) {
        statements_.push_back({instruction, stop.frame, runs_on ? (&stop)[1].frame : nullptr});
      }
    }
  }

  Result<RegisterSet> run(RegisterSet homeless, Record& record, std::map<Rva, Edit>& edits) && {
    if (statements_.empty() || !statements_.front().before->is_empty()) {
      return fail("");
    }
    const bool realigns =
        std::ranges::any_of(statements_, [](const Statement& one) { return !one.before->pointer(kRsp); });
    if (!(realigns ? (homeless & kRipBit) == 0 && save_ahead_of_realignment() : enlarge_frame(homeless))) {
      return fail(harm_);
    }
    remove_old_saves();
    record = std::move(record_);
    edits = std::move(edits_);
    return homeless | housed_;
  }

 private:
  template <class Predicate>
  bool any(Predicate predicate) const {
    return std::ranges::any_of(statements_, predicate);
  }

  bool refuse(std::string harm) {
    harm_ = std::move(harm);
    return false;
  }

  bool fits_in_page(int64_t size) {
    return size < kUnprobedFrameLimit ||
           refuse("its frame would grow to a page or more, which needs a probe");
  }

  /// At most how far the code moves RSP down by constants and by realignment.
  int64_t total_allocation() const {
    int64_t total = 0;
    for (const Statement& one : statements_) {
      const bool lowers = one.instruction.is(ZYDIS_MNEMONIC_SUB) || one.instruction.is(ZYDIS_MNEMONIC_AND);
      total += lowers && one.instruction.writes(kRsp) ? std::abs(one.instruction.immediate) : 0;
    }
    return total;
  }

  uint32_t offset_behind(const Statement& statement) const {
    return statement.instruction.next() - territory_.entry;
  }

  /// Lays out slots from `top` down, and returns the lowest address.
  int64_t lay_out(RegisterSet values, int64_t top, int64_t alignment_from) {
    housed_ = values;
    for_each_bit(values, [&](unsigned bit) {
      const bool is_vector = ((1U << bit) & kXmmBits) != 0;
      top = is_vector ? alignment_from - static_cast<int64_t>(align_up(alignment_from - top + 16, 16))
                      : top - 8;
      slots_.push_back({1U << bit, top});
    });
    return top;
  }

  void add_stores(std::vector<Line>& lines, int64_t rsp) const {
    for (const auto& [value, address] : slots_) {
      lines.push_back(
          {.kind = Line::kStore, .value = value, .amount = address - rsp, .is_aligned = address % 16 == 0});
      lines.push_back({.step = save_step(value, address - rsp, kLongestProlog + 1)});
    }
  }

  void add_loads(Rva before, Gpr base, int64_t base_address) {
    for (const auto& [value, address] : slots_) {
      edits_[before].before.push_back({.kind = Line::kLoad,
                                       .value = value,
                                       .base = base,
                                       .amount = address - base_address,
                                       .is_aligned = address % 16 == 0});
    }
  }

  /// New steps belong to no instruction that exists, so their offsets are beyond any that an old one has.
  static void add_allocation(std::vector<Line>& lines, int64_t size) {
    lines.push_back({.kind = Line::kAllocate, .amount = size});
    lines.push_back({.step = {Step::kAllocate, 0, static_cast<uint32_t>(size), kLongestProlog + 1}});
  }

  /// How many instructions at the start run straight on until the prolog's last push or `also`.
  template <class Predicate>
  size_t end_of_pushes(Predicate also) const {
    size_t end = 0;
    for (size_t index = 0; index < statements_.size() && statements_[index].after != nullptr; ++index) {
      const Statement& statement = statements_[index];
      if (statement.instruction.is(ZYDIS_MNEMONIC_PUSH) || also(statement)) {
        end = index + 1;
      } else if (statement.instruction.writes(kRsp)) {
        break;
      }
    }
    return end;
  }

  bool is_jumped_to(Range range) const {
    return any([&](const Statement& one) {
      return one.form().is_direct && !one.instruction.flows(Flow::kCall) &&
             range.contains(one.instruction.target());
    });
  }

  /// Whether it would notice that what lies at `top` and above has moved away from RSP.
  static bool reaches(const Statement& statement, int64_t top) {
    const std::optional<Place> place = statement.place();
    const Form& form = statement.form();
    const bool names_it =
        place && place->base == Place::kTop && place->offset + std::max<int64_t>(form.memory.size, 1) > top;
    // Nothing bounds an index, or what is added to a copy of RSP.
    const bool indexes = place && place->base == Place::kTop &&
                         (form.memory.index != MemoryOperand::kNoRegister || form.memory.irregular);
    const bool takes_address =
        form.effect == Effect::kLoadAddress && form.memory.base == kRsp && !form.first.is_gpr(kRsp);
    const bool copies_rsp = form.second.is_gpr(kRsp) || form.third.is_gpr(kRsp) ||
                            (form.effect == Effect::kPush && form.first.is_gpr(kRsp));
    return names_it || indexes || takes_address || copies_rsp;
  }

  /// The instructions that start to take down a frame of this depth. Nothing if one is not plain.
  std::optional<std::vector<const Statement*>> releases_of(int64_t depth, int64_t allocated) const {
    std::vector<const Statement*> releases;
    for (const Statement& one : statements_) {
      const Instruction& instruction = one.instruction;
      const bool jumps = instruction.flows(Flow::kJump) || instruction.flows(Flow::kBranch);
      const bool may_leave = instruction.flows(Flow::kReturn) ||
                             (jumps && (!one.form().is_direct || !territory_.contains(instruction.target())));
      const bool releases_stack =
          depth == kEntryOffset ? may_leave : one.after != nullptr && one.after->pointer(kRsp) != depth;
      if (one.before->pointer(kRsp) != depth || !releases_stack) {
        continue;
      }
      const bool is_plain = allocated != 0
                                ? instruction.is(ZYDIS_MNEMONIC_ADD) && instruction.immediate == allocated
                                : instruction.is(ZYDIS_MNEMONIC_POP) || instruction.flows(Flow::kReturn) ||
                                      (instruction.flows(Flow::kJump) && one.form().is_direct);
      if (!is_plain) {
        return std::nullopt;
      }
      releases.push_back(&one);
    }
    return releases;
  }

  /// The locals keep their distance from RSP, and the new slots go between them and the pushes.
  bool enlarge_frame(RegisterSet homeless) {
    const size_t pushes = end_of_pushes([](const Statement& /*statement*/) { return false; });
    const int64_t top = *statements_[pushes].before->pointer(kRsp);
    const int64_t depth = depth_of(record_);
    const auto allocation = std::ranges::find_if(statements_, [&](const Statement& one) {
      return one.instruction.is(ZYDIS_MNEMONIC_SUB) && one.after != nullptr &&
             one.before->pointer(kRsp) == top && one.after->pointer(kRsp) == depth;
    });
    const bool has_allocation = depth != top;
    if (record_.base || depth > top || (has_allocation && allocation == statements_.end())) {
      return false;
    }
    if (any([top](const Statement& one) { return reaches(one, top); })) {
      return refuse("it may address its stack arguments or its home area, which a larger frame would move");
    }
    const Statement& first = has_allocation ? *allocation : statements_[pushes];
    RegisterSet pushed = 0;
    for (const Holding& holding : first.before->holdings) {
      pushed |= holding.place.offset >= top ? holding.value : 0;
    }
    const auto releases = releases_of(depth, top - depth);
    if (!releases || (homeless & ~pushed & ~first.before->in_place) != 0 ||
        (pushes == 0 && is_jumped_to({territory_.entry, territory_.entry + 1}))) {
      return false;
    }
    // Calls need RSP at a multiple of 16, and aligned locals need it as it was.
    const bool calls = any([](const Statement& one) { return one.instruction.flows(Flow::kCall); });
    const int64_t lowest = lay_out(homeless & ~pushed, top, 0);
    const int64_t needed = (top - lowest) + std::max<int64_t>(calls ? kHomeAreaSize - (top - depth) : 0, 0);
    int64_t rsp = depth - (has_allocation ? static_cast<int64_t>(align_up(needed, 16)) : needed);
    rsp -= calls && !has_allocation && needed != 0 ? rsp & 15 : 0;
    if (rsp == depth || ((housed_ & kXmmBits) != 0 && rsp % 16 != 0) || !fits_in_page(top - rsp)) {
      return false;
    }
    std::erase_if(record_.steps, [&](const Step& step) {
      const bool saves = step.kind == Step::kSave || step.kind == Step::kSaveXmm;
      return saves ? (restored_by({.steps = {step}}) & housed_) != 0
                   : has_allocation && step.kind == Step::kAllocate && step.at == offset_behind(first);
    });
    Edit& start = edits_[has_allocation || pushes == 0 ? first.instruction.rva
                                                       : statements_[pushes - 1].instruction.rva];
    std::vector<Line>& lines = has_allocation || pushes != 0 ? start.after : start.before;
    start.removes = has_allocation;
    add_allocation(lines, top - rsp);
    add_stores(lines, rsp);
    for (const Statement* release : *releases) {
      add_loads(release->instruction.rva, kRsp, rsp);
      edits_[release->instruction.rva].before.push_back({.kind = Line::kRelease, .amount = top - rsp});
      edits_[release->instruction.rva].removes = has_allocation;
    }
    return true;
  }

  /// The code cannot count on how far a realignment moves RSP, so room can be made just ahead of it.
  bool save_ahead_of_realignment() {
    if (!record_.base) {
      return false;
    }
    const Gpr pointer = record_.base->reg;
    const size_t end = end_of_pushes([&](const Statement& one) {
      return one.instruction.writes(pointer) && !one.instruction.writes(kRsp);
    });
    const TrueFrame& frame = *statements_[end].before;
    const std::optional<int64_t> address = frame.pointer(pointer);
    const int64_t top = frame.pointer(kRsp).value_or(0);
    const auto reaches_below = [&](const Statement& one) {
      const std::optional<Place> place = one.place();
      const bool has_left_prolog = &one >= &statements_[end];
      const bool counts_from_top = place && place->base == Place::kTop && has_left_prolog;
      return counts_from_top && (one.form().memory.base == kRsp || place->offset < top);
    };
    RegisterSet changed = 0;
    for (const Statement& one : statements_) {
      changed |= kNonvolatileBits & ~one.before->in_place;
    }
    const RegisterSet values = changed & ~frame.saved();
    if (end == 0 || !address || top == 0 || any(reaches_below) || (values & ~frame.in_place) != 0) {
      return false;
    }
    const int64_t rsp =
        *address - static_cast<int64_t>(align_up(*address - lay_out(values, top, *address), 16));
    if (*address - rsp > kLargestFrameOffset || !fits_in_page(top - rsp + total_allocation()) ||
        !add_restores(pointer, *address, top)) {
      return false;
    }
    record_ = {.base = FrameBase{pointer, static_cast<uint32_t>(*address - rsp)}};
    for (const Statement& one : std::span(statements_).first(end)) {
      const RegisterSet value = one.after->saved() & ~one.before->saved();
      if (one.instruction.is(ZYDIS_MNEMONIC_PUSH)) {
        record_.steps.push_back(value != 0 ? Step{Step::kPush, register_number(value), 0, offset_behind(one)}
                                           : Step{Step::kAllocate, 0, 8, offset_behind(one)});
      }
    }
    std::vector<Line>& lines = edits_[statements_[end - 1].instruction.rva].after;
    add_allocation(lines, top - rsp);
    lines.push_back({.step = {.kind = Step::kSetFrame, .at = kLongestProlog + 1}});
    add_stores(lines, rsp);
    return true;
  }

  /// Each way back from the realigned stack must set RSP anew, from the frame register.
  bool add_restores(Gpr pointer, int64_t address, int64_t top) {
    for (const Statement& one : statements_) {
      const std::optional<int64_t> rsp = one.before->pointer(kRsp);
      const std::optional<int64_t> next_rsp = one.after != nullptr ? one.after->pointer(kRsp) : std::nullopt;
      const bool leaves_frame = next_rsp >= top && (!rsp || (*rsp <= top && next_rsp > rsp));
      const bool follows_release = rsp == top && &one != statements_.data() &&
                                   (&one)[-1].after == one.before && !(&one)[-1].before->pointer(kRsp);
      if (!leaves_frame || follows_release) {
        continue;
      }
      if (rsp || one.before->pointer(pointer) != address) {
        return false;
      }
      add_loads(one.instruction.rva, pointer, address);
    }
    return true;
  }

  /// They would do no harm, so a save and its loads stay if the slot may serve for anything else.
  void remove_old_saves() {
    for (const Statement& save : statements_) {
      const RegisterSet value =
          save.form().memory.writes ? save.copied_register() & housed_ & save.before->in_place : 0;
      const auto is_other_use = [&](const Statement& one) {
        return &one != &save && one.place() == save.place() &&
               (one.form().memory.writes || one.copied_register() != value);
      };
      if (value == 0 || save.after == nullptr || !save.place() || !save.after->holds(*save.place(), value) ||
          any(is_other_use)) {
        continue;
      }
      for (const Statement& one : statements_) {
        if (one.place() == save.place()) {
          edits_[one.instruction.rva].removes = true;
        }
      }
    }
  }

  const Territory& territory_;
  Record record_;
  std::map<Rva, Edit> edits_;
  std::vector<Statement> statements_;
  std::vector<NewSlot> slots_;
  RegisterSet housed_ = 0;
  std::string harm_;
};

}  // namespace

Result<RegisterSet> rehouse_saves(const Parts& code, const Territory& territory, RegisterSet homeless,
                                  Record& record, std::map<Rva, Edit>& edits) {
  return Rehouser(code, territory, record, edits).run(homeless, record, edits);
}

}  // namespace unspool::repair
