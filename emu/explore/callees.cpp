#include "emu/explore/callees.h"

#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

/// What a stack probe does, whose code may be in another object.
CallEffects probe_effects() {
  return {.gprs_kept = ~(gpr_bit(kR10) | gpr_bit(kR11)), .xmms_kept = UINT16_MAX, .writes = {}};
}

bool never_returns(std::string_view name) {
  constexpr std::array<std::string_view, 26> kNames = {"abort",
                                                       "exit",
                                                       "_exit",
                                                       "_Exit",
                                                       "quick_exit",
                                                       "terminate",
                                                       "longjmp",
                                                       "_amsg_exit",
                                                       "ExitProcess",
                                                       "ExitThread",
                                                       "FreeLibraryAndExitThread",
                                                       "RtlExitUserProcess",
                                                       "RtlExitUserThread",
                                                       "_CxxThrowException",
                                                       "__std_terminate",
                                                       "_invalid_parameter_noinfo_noreturn",
                                                       "_invoke_watson",
                                                       "__report_gsfailure",
                                                       "__report_rangecheckfailure",
                                                       "__stack_chk_fail",
                                                       "_Unwind_Resume",
                                                       "__cxa_throw",
                                                       "__cxa_rethrow",
                                                       "__cxa_bad_cast",
                                                       "__cxa_throw_bad_array_new_length",
                                                       "_ZSt9terminatev"};
  const bool is_library_throw =
      (name.starts_with("_ZSt") && name.find("__throw_") != std::string_view::npos) ||
      (name.starts_with("?_X") && name.find("@std@@YAX") != std::string_view::npos);
  return is_library_throw || std::ranges::count(kNames, name) > 0;
}

/// Of a function in another module, there is only the name.
CallEffects effects_by_name(std::string_view name) {
  constexpr std::string_view kSlotPrefix = "__imp_";
  name.remove_prefix(name.starts_with(kSlotPrefix) ? kSlotPrefix.size() : 0);
  CallEffects effects{.returns = !never_returns(name)};
  if (name == "__security_check_cookie") {
    effects = probe_effects();
    effects.gprs_kept &= ~gpr_bit(kRcx);
  } else if (name == "__chkstk" || name == "___chkstk_ms") {
    effects = probe_effects();
  }
  if (name == "JIT_StackProbe") {
    effects = probe_effects();
    effects.gprs_kept = ~gpr_bit(kRax);
  }
  // .NET's write barriers have no home area. One of them advances RSI and RDI.
  if ((name.starts_with("JIT_") && name.ends_with("WriteBarrier")) ||
      (name.starts_with("Rhp") && name.ends_with("AssignRef"))) {
    effects.writes = {.has_wild_stores = true};
    effects.gprs_kept &=
        name.find("ByRef") != std::string_view::npos ? ~(gpr_bit(kRsi) | gpr_bit(kRdi)) : UINT32_MAX;
  }
  return effects;
}

}  // namespace

/// Watches what is left of the entry state wherever a callee leaves.
class Callees::Study final : public Observer {
 public:
  /// With `arguments`, even if none is known, it keeps paths apart and runs counted loops.
  Study(Callees& callees, unsigned depth, const std::optional<Arguments>& arguments)
      : callees_(callees), depth_(depth), arguments_(arguments) {}

  Summary run(const Function& function, std::vector<Rva> data = {}) {
    State start = entry_state({}, UINT32_MAX);
    for (size_t argument = 0; argument < kArgumentGprs.size() && arguments_; ++argument) {
      if (const int32_t number = arguments_->numbers[argument]; number != Arguments::kUnknown) {
        start.gprs[kArgumentGprs[argument]] = Value::number(number);
      }
    }
    const ExploreOptions options{{.exact_paths = arguments_ ? 1U : 0U}, std::move(data)};
    Explorer explorer(callees_.index_, callees_.bench_, function, options);
    const Exploration found = explorer.run(start, *this);
    if (found.better_options && options.data.empty() && !found.better_options->data.empty()) {
      return Study(callees_, depth_, arguments_).run(function, found.better_options->data);
    }
    const auto hides_paths = [](const Ledger::Entry& entry) {
      return entry.assumption != Assumption::kUncertainStore && entry.assumption != Assumption::kLongLoop &&
             entry.assumption != Assumption::kRunsOffEnd;
    };
    if (is_irregular_ || std::ranges::any_of(found.ledger.entries(), hides_paths)) {
      return {};
    }
    effects_.writes.add(found.accesses.writes);
    effects_.always_writes = !has_branched_ && !has_possible_writes_;
    // Which of its stores to a buffer run depends on the size, and so on the inputs.
    effects_.writes.pointers &= has_branched_ ? ~effects_.writes.buffers : UINT32_MAX;
    if (has_overwritten_save_) {
      // That is the callee's own finding, if it can happen at all.
      effects_.gprs_kept |= CallEffects::kNonvolatileGprMask;
      effects_.xmms_kept |= CallEffects::kNonvolatileXmmMask;
    }
    return {effects_, explorer.graph().sites().size(), found.may_hide_stores()};
  }

  bool visit(Path& path, const Instruction& /*instruction*/) override {
    has_branched_ = has_branched_ || path.has_branched;
    const bool has_moved_rsp = (std::exchange(path.state.written, 0) & gpr_bit(kRsp)) != 0;
    has_overwritten_save_ = (path.state.stack.take_loss() && !has_moved_rsp) || has_overwritten_save_;
    return true;
  }

  /// A callee with a table entry answers for itself if it breaks the convention.
  CallEffects effects_of(const Path& path, const Instruction& call, std::optional<Rva> target) override {
    for (const Gpr reg : kArgumentGprs) {
      const Value& argument = path.state.gprs[reg];
      if (argument.is_known_stack_address() && argument.offset >= 0 && argument.offset < kHomeAreaSize) {
        effects_.writes.slots |= SlotSet{1} << (argument.offset / 8);
      }
    }
    const bool is_ordinary =
        target && callees_.index_.owner(*target) != nullptr && !callees_.is_stack_probe(call);
    if (is_ordinary && !(forwards_argument(path.state) && is_short(callees_.index_, *target))) {
      return {};
    }
    const CallEffects inner = callees_.learn(call, target, depth_ + 1);
    add_forwarded_writes(inner, path.state);
    return is_ordinary ? CallEffects() : inner;
  }

  void leave(const Path& path, const Instruction& instruction, Exit exit,
             std::optional<Rva> target) override {
    const State& state = path.state;
    Value move = state.rsp().plus(-kEntryOffset).tagged(0);
    if (exit == Exit::kTailCall) {
      const CallEffects tail = callees_.learn(instruction, target, depth_ + 1);
      effects_.writes.slots |= tail.writes.slots;
      add_forwarded_writes(tail, state);
      effects_.writes.has_wild_stores |= !tail.is_seen || tail.writes.has_wild_stores;
      is_irregular_ = is_irregular_ || move != Value() || tail.stack_move != Value();
      if (!tail.returns) {
        return;
      }
      effects_.gprs_kept &= tail.gprs_kept;
      effects_.xmms_kept &= tail.xmms_kept;
    } else if (instruction.flows(Flow::kReturn)) {
      const Stack::Slot* top = state.stack.find(state.rsp());
      is_irregular_ =
          is_irregular_ || exit != Exit::kReturn || top == nullptr || top->value != Value::of(kReturnAddress);
      move = move.plus(static_cast<uint16_t>(instruction.immediate));
    } else {
      move = move.plus(-8);
    }
    note_result(state, exit);
    note_return(path, move);
  }

 private:
  static bool forwards_argument(const State& state) {
    return std::ranges::any_of(kArgumentGprs,
                               [&](Gpr reg) { return entry_register_of(state.gprs[reg]).has_value(); });
  }

  /// What a further callee writes through the pointers that this one has been given.
  void add_forwarded_writes(const CallEffects& inner, const State& state) {
    for_each_bit(inner.writes.pointers & kArgumentGprMask, [&](unsigned reg) {
      const Value& pointer = state.gprs[reg];
      if (const std::optional<unsigned> source = entry_register_of(pointer)) {
        effects_.writes.add_store(*source, inner.writes.offsets[reg].plus({pointer.offset, pointer.offset}));
        effects_.writes.sparse |= (inner.writes.sparse >> reg & 1U) << *source;
        has_possible_writes_ = has_possible_writes_ || !inner.always_writes;
      }
    });
  }

  void note_result(const State& state, Exit exit) {
    const Value& result = state.gprs[kRax];
    const bool is_known = exit == Exit::kReturn && (result.is_known_number() || entry_register_of(result)) &&
                          (!effects_.returns || effects_.result == result);
    effects_.result = is_known ? std::optional(result) : std::nullopt;
    effects_.flags =
        (effects_.returns ? effects_.flags : 0) | (exit == Exit::kReturn ? state.facts.flags() : kAnyFlags);
  }

  void note_return(const Path& path, const Value& move) {
    const State& state = path.state;
    const bool is_expressible =
        move.symbol < kEntrySymbols && (!effects_.returns || move == effects_.stack_move);
    effects_.stack_move = is_expressible ? move : Value::of(kEntrySymbols);
    effects_.returns = true;
    const bool is_sure = path.guess == Guess::kNothing;
    // A path that has not used R16 to R29 does not note that its calls change them.
    constexpr uint32_t kVolatileApx = ~(UINT16_MAX | kApxBits);
    effects_.gprs_kept &= ~((state.changed_apx_gprs() & (is_sure ? UINT32_MAX : kVolatileApx)) |
                            (path.has_called ? kVolatileApx : 0));
    for (unsigned reg = 0; reg < kRegisterCount; ++reg) {
      if (state.gprs[reg] != Value::of(entry_gpr(reg)) &&
          (is_sure || !is_nonvolatile(static_cast<Gpr>(reg)))) {
        effects_.gprs_kept &= ~gpr_bit(reg);
      }
      if (state.xmms[reg] != State::Halves{entry_xmm(reg, 0), entry_xmm(reg, 1)} &&
          (is_sure || reg < kFirstNonvolatileXmm)) {
        effects_.xmms_kept &= static_cast<uint16_t>(~(1U << reg));
      }
    }
  }

  Callees& callees_;
  unsigned depth_;
  std::optional<Arguments> arguments_;
  CallEffects effects_{
      .gprs_kept = UINT32_MAX, .xmms_kept = UINT16_MAX, .writes = {}, .returns = false, .is_seen = true};
  /// It does not come back as a function does: it switches stacks, say.
  bool is_irregular_ = false;
  bool has_overwritten_save_ = false;
  bool has_branched_ = false;
  bool has_possible_writes_ = false;
};

const Callees::Summary& Callees::summary_of(Rva target, unsigned depth,
                                            const std::optional<Arguments>& arguments) {
  const std::tuple key(target, depth, arguments);
  if (const auto known = known_.find(key); known != known_.end()) {
    return known->second;
  }
  const Summary summary = study(target, depth, arguments);
  return known_.emplace(key, summary).first->second;
}

Callees::Summary Callees::study(Rva target, unsigned depth, const std::optional<Arguments>& arguments) {
  const Function bare{.entry = target};
  const Function* owner = index_.owner(target);
  return Study(*this, depth, arguments).run(owner != nullptr && owner->start == target ? *owner : bare);
}

Writes Callees::writes_of(Rva target, const std::optional<Arguments>& arguments) {
  const CallEffects effects = study(target, 0, arguments).effects;
  return effects.is_seen || !arguments ? effects.writes : writes_of(target, std::nullopt);
}

bool Callees::is_short(const FunctionIndex& index, Rva target) {
  constexpr Rva kMostBytes = 512;
  return index.owner(target) == nullptr || index.piece_around(target).size() <= kMostBytes;
}

CallEffects Callees::effects_with(Rva target, const Arguments& arguments) {
  const Summary& general = summary_of(target, 0);
  if ((arguments == Arguments() && !general.may_hide_stores) || general.instructions > kSmallCallee) {
    return general.effects;
  }
  CallEffects effects = summary_of(target, 0, arguments).effects;
  // A register that held a number there cannot show that it is kept.
  effects.gprs_kept |= general.effects.gprs_kept;
  return effects.is_seen ? effects : general.effects;
}

CallEffects Callees::learn(const Instruction& transfer, std::optional<Rva> target, unsigned depth,
                           const Arguments& arguments) {
  const Module& module = index_.module();
  const bool is_probe = transfer.flows(Flow::kCall) && is_stack_probe(transfer);
  CallEffects effects;
  if (module.is_weak_reference(transfer.form->is_direct ? transfer.next() - 4 : transfer.reference())) {
    // The linker may replace a weak symbol's default.
  } else if (target && module.is_code(*target)) {
    if (depth < kDeepestCallee) {
      effects = depth == 0 ? effects_with(*target, arguments) : summary_of(*target, depth).effects;
    }
  } else if (const Import* import =
                 module.import_at(transfer.form->memory.rip_relative && !target ? transfer.reference()
                                                                                : target.value_or(kNoRva))) {
    effects = effects_by_name(import->name);
  }
  // A probe that cannot be seen through, such as an import's thunk, is a probe all the same.
  const bool is_opaque =
      effects.writes.slots == CallEffects::kHomeArea && (effects.gprs_kept & gpr_bit(kRax)) == 0;
  return is_probe && is_opaque ? probe_effects() : effects;
}

bool Callees::may_be_stack_probe(const FlowGraph& graph, SiteId call) {
  const std::span<const Site> sites = graph.sites();
  SiteId id = sites[call].next;
  for (int count = 0; count < kReachOfProbe && id != kNoIndex; ++count, id = sites[id].next) {
    const Instruction& next = sites[id].instruction;
    if (!next.flows(Flow::kNext) || next.writes(kRsp)) {
      return next.is(ZYDIS_MNEMONIC_SUB);
    }
  }
  return id == kNoIndex;
}

bool Callees::is_stack_probe(const Instruction& call) const {
  constexpr size_t kWindowSize = 40;
  const std::string_view code = as_text(head(index_.module().bytes_at(call.next()), kWindowSize));
  if (code.find("\x29\xc4") == std::string_view::npos && code.find("\x2b\xe0") == std::string_view::npos) {
    return false;
  }
  Rva rva = call.next();
  for (int count = 0; count < kReachOfProbe; ++count) {
    const Instruction next = bench_.decoder.decode(index_.module(), rva);
    if (!next.flows(Flow::kNext) || next.writes(kRax)) {
      return false;
    }
    if (next.writes(kRsp)) {
      return next.is(ZYDIS_MNEMONIC_SUB) && next.form->second.is_gpr(kRax);
    }
    rva = next.next();
  }
  return false;
}

}  // namespace unspool
