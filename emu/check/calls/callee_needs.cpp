#include "emu/check/calls/callee_needs.h"

#include "emu/check/comparison.h"

#include "emu/explore/entry_state.h"

namespace unspool {
namespace {

bool needs_aligned_operand(const Form& form) {
  constexpr std::array<std::string_view, 6> kAlways = {"vmova",  "vmovdqa", "vmovnt",
                                                       "fxsave", "fxrstor", "cmpxchg16b"};
  constexpr std::array<std::string_view, 6> kNever = {"v", "movu", "movdqu", "lddqu", "pcmpestr", "pcmpistr"};
  if (form.memory.size < 16) {
    return false;
  }
  const std::string_view name = ZydisMnemonicGetString(form.mnemonic);
  const auto starts_name = [&](std::string_view start) { return name.starts_with(start); };
  const bool is_sse =
      form.memory.size == 16 && (form.first.kind == Operand::kXmm || form.second.kind == Operand::kXmm);
  return std::ranges::any_of(kAlways, starts_name) || (is_sse && std::ranges::none_of(kNever, starts_name));
}

/// What a read-only pointer leads to. .NET keeps locals in the home area of Control Flow Guard's check, which
/// is called so.
std::optional<Rva> constant_target(const Module& module, const Instruction& transfer) {
  if (transfer.form == nullptr || !transfer.form->memory.rip_relative) {
    return std::nullopt;
  }
  const Rva slot = transfer.reference();
  const Section* section = module.section_at(slot);
  const bool is_constant = section != nullptr && !section->writable && module.import_at(slot) == nullptr;
  return is_constant ? module.to_rva(field<uint64_t>(module.bytes_at(slot), 0)) : std::nullopt;
}

/// Explores a callee from the RSP that it is really given, so that one which realigns is seen to.
class HabitStudy final : public Observer {
 public:
  HabitStudy(const FunctionIndex& index, Workbench& bench, Callees& callees, const Function& function,
             unsigned misalignment)
      : callees_(callees), explorer_(index, bench, function, {}), home_(Value::stack(misalignment)) {}

  CalleeHabits run() && {
    State start = entry_state({}, UINT32_MAX);
    start.stack.erase(0, {});
    start.gprs[kRsp] = home_.plus(kEntryOffset);
    start.stack.store(start.rsp(), 8, Value::of(kReturnAddress));
    explorer_.run(start, *this);
    return std::move(habits_);
  }

  bool visit(Path& path, const Instruction& instruction) override {
    const std::optional<StackAccess> access =
        instruction.form != nullptr && path.guess == Guess::kNothing
            ? stack_access_of(instruction, path.state, explorer_.symbols())
            : std::nullopt;
    if (!access || !access->address.is_on_stack()) {
      return true;
    }
    if (!habits_.fault && misalignment_of(access->address).value_or(0) != 0 &&
        needs_aligned_operand(*instruction.form)) {
      habits_.fault = instruction.rva;
    }
    const HomeBytes bytes = home_bytes(Place::of(home_), Place::of(access->address), access->size);
    arguments_ |= access->reads ? bytes & ~habits_.overwritten : 0;
    habits_.overwritten |= access->writes ? bytes & ~arguments_ : 0;
    return true;
  }

  void leave(const Path& path, const Instruction& instruction, Exit exit,
             std::optional<Rva> target) override {
    if (exit == Exit::kTailCall) {
      // It may just run on into the next function.
      target = instruction.flows(Flow::kNext) ? instruction.next() : target;
      add(path, {instruction.rva, target, misalignment_of(path.state.rsp().plus(8)).value_or(0), true});
    }
  }

  CallEffects effects_of(const Path& path, const Instruction& call, std::optional<Rva> target) override {
    add(path, {call.rva, target, misalignment_of(path.state.rsp()).value_or(0), false});
    for (const Gpr reg : kArgumentGprs) {
      const Value& argument = path.state.gprs[reg];
      if (path.guess == Guess::kNothing && argument.is_known_stack_address() &&
          argument.offset >= home_.offset) {
        habits_.overwritten |= home_bytes(Place::of(home_), Place::of(argument), 1) & ~arguments_;
      }
    }
    return callees_.is_stack_probe(call) ? callees_.effects_of(call, target) : CallEffects();
  }

 private:
  void add(const Path& path, const CalleeHabits::Transfer& transfer) {
    if (path.guess == Guess::kNothing && noted_.insert(transfer.rva).second) {
      habits_.transfers.push_back(transfer);
    }
  }

  Callees& callees_;
  Explorer explorer_;
  Value home_;
  CalleeHabits habits_;
  HomeBytes arguments_ = 0;
  std::set<Rva> noted_;
};

/// Passes on what an exploration shows, and takes each callee to keep the convention.
class PathWatch final : public Observer {
 public:
  PathWatch(const Module& module, Callees& callees, const CalleeNeeds::PathVisit& visit)
      : module_(module), callees_(callees), visit_(visit) {}

  bool is_in_body(const Path& path) override { return counts_as_body(module_, path.state, path.rva); }

  bool visit(Path& path, const Instruction& instruction) override {
    if (instruction.form != nullptr && path.guess == Guess::kNothing) {
      visit_(path, instruction);
    }
    return true;
  }

  void leave(const Path& /*path*/, const Instruction& /*instruction*/, Exit /*exit*/,
             std::optional<Rva> /*target*/) override {}

  CallEffects effects_of(const Path& /*path*/, const Instruction& call, std::optional<Rva> target) override {
    return callees_.is_stack_probe(call) ? callees_.effects_of(call, target) : CallEffects();
  }

 private:
  const Module& module_;
  Callees& callees_;
  const CalleeNeeds::PathVisit& visit_;
};

}  // namespace

bool CalleeNeeds::explore_exactly(const Function& function, const PathVisit& visit) {
  constexpr unsigned kExactPaths = 16;
  ExploreOptions options;
  options.precision.exact_paths = kExactPaths;
  PathWatch watch(index_.module(), callees_, visit);
  const Exploration exploration =
      Explorer(index_, bench_, function, options).run(entry_state({}, UINT32_MAX), watch);
  return !exploration.ledger.has(Assumption::kTooManySteps);
}

const CalleeHabits* KnownHabits::find(Key key) const {
  const std::scoped_lock lock(mutex_);
  const auto found = habits_.find(key);
  return found != habits_.end() ? &found->second : nullptr;
}

const CalleeHabits& KnownHabits::add(Key key, CalleeHabits habits) {
  const std::scoped_lock lock(mutex_);
  return habits_.emplace(key, std::move(habits)).first->second;
}

std::string_view CalleeNeeds::name_of(const Instruction& transfer, std::optional<Rva> target) const {
  const Module& module = index_.module();
  const bool has_slot = transfer.form != nullptr && transfer.form->memory.rip_relative;
  const Rva rva = target.value_or(has_slot ? transfer.reference() : kNoRva);
  const Import* import = module.import_at(rva);
  return import != nullptr ? std::string_view(import->name) : module.name_at(rva);
}

bool CalleeNeeds::is_stack_probe(const Instruction& call, std::optional<Rva> target) const {
  constexpr std::array<std::string_view, 5> kNames = {"chkstk", "alloca_probe", "probestack", "StackProbe",
                                                      "__alloca"};
  const std::string_view name = name_of(call, target);
  return (call.flows(Flow::kCall) && callees_.is_stack_probe(call)) ||
         std::ranges::any_of(
             kNames, [&](std::string_view part) { return name.find(part) != std::string_view::npos; });
}

/// Compilers call these wherever RSP happens to be, and give them no home area.
bool CalleeNeeds::has_own_convention(const Transfer& transfer) const {
  constexpr auto kNames =
      std::to_array<std::string_view>({"__security_check_cookie", "__fentry__", "mcount", "_penter", "_pexit",
                                       "WriteBarrier", "AssignRef", "JIT_StackProbe"});
  const Instruction instruction = bench_.decoder.decode(index_.module(), transfer.rva);
  const std::string_view name = name_of(instruction, transfer.target);
  const bool only_reads_rip =
      !transfer.is_tail_call && transfer.target == instruction.next() && instruction.form->is_direct;
  return only_reads_rip || is_stack_probe(instruction, transfer.target) ||
         std::ranges::any_of(kNames, [&](std::string_view end) { return name.ends_with(end); });
}

const CalleeHabits* CalleeNeeds::habits_of(const Transfer& transfer) {
  const Module& module = index_.module();
  const Instruction instruction = bench_.decoder.decode(module, transfer.rva);
  const std::optional<Rva> target = transfer.target ? transfer.target : constant_target(module, instruction);
  // The linker may replace a weak symbol's default.
  if (!target || !module.is_code(*target) || module.is_weak_reference(instruction.next() - 4)) {
    return nullptr;
  }
  const KnownHabits::Key key{*target, transfer.misalignment};
  if (const CalleeHabits* habits = known_.find(key)) {
    return habits;
  }
  const Function bare{.entry = key.first};
  const Function* owner = index_.owner(key.first);
  const Function& function = owner != nullptr && owner->start == key.first ? *owner : bare;
  return &known_.add(key, HabitStudy(index_, bench_, callees_, function, transfer.misalignment).run());
}

template <class Follows, class Visit>
void CalleeNeeds::search(const Transfer& first, Follows follows, Visit visit) {
  // Ordinary code reaches an import or an aligned save within a few callees.
  constexpr size_t kMostTransfers = 64;
  std::vector<Transfer> transfers = {first};
  for (size_t next = 0; next < transfers.size(); ++next) {
    const Transfer transfer = transfers[next];
    if (has_own_convention(transfer)) {
      continue;
    }
    const CalleeHabits* habits = habits_of(transfer);
    if (!visit(transfer, habits)) {
      return;
    }
    for (const Transfer& onward :
         habits != nullptr ? std::span(habits->transfers) : std::span<const Transfer>()) {
      if (transfers.size() == kMostTransfers) {
        break;
      }
      const auto is_same = [&](const Transfer& one) {
        return onward.target && one.target == onward.target && one.misalignment == onward.misalignment;
      };
      if (follows(onward) && std::ranges::none_of(transfers, is_same)) {
        transfers.push_back(onward);
      }
    }
  }
}

std::optional<CalleeNeeds::Reason> CalleeNeeds::needs_alignment(const Instruction& call,
                                                                const CallSite& site) {
  std::optional<Reason> reason;
  search(
      {call.rva, site.target, site.misalignment},
      [](const Transfer& onward) { return onward.misalignment != 0; },
      [&](const Transfer& transfer, const CalleeHabits* habits) {
        if (habits == nullptr || habits->fault) {
          reason = habits == nullptr ? Reason{transfer.rva, false} : Reason{*habits->fault, true};
        }
        return !reason;
      });
  return reason;
}

HomeBytes CalleeNeeds::overwritten_by(const Instruction& call, const CallSite& site) {
  HomeBytes bytes = 0;
  search(
      {call.rva, site.target}, [](const Transfer& onward) { return onward.is_tail_call; },
      [&](const Transfer& /*transfer*/, const CalleeHabits* habits) {
        bytes |= habits != nullptr ? habits->overwritten : ~HomeBytes{0};
        return habits != nullptr;
      });
  return bytes;
}

}  // namespace unspool
