#include "emu/repair/advice/revision.h"

#include <fmt/format.h>

#include <ranges>

#include "decode/unwind/epilog.h"
#include "emu/check/comparison.h"
#include "emu/check/reordering.h"
#include "emu/repair/advice/rehousing.h"
#include "emu/repair/epilogs.h"
#include "emu/repair/obstacles.h"
#include "emu/repair/planner.h"

namespace unspool::repair {
namespace {

/// Assemblers refuse what the short forms of the codes cannot count.
bool can_be_written(const Step& step) {
  return step.amount % (step.kind == Step::kSaveXmm ? 16 : 8) == 0;
}

class Reviser {
 public:
  Reviser(const FunctionIndex& index, Decoder& decoder, const Territory& territory, Rva origin)
      : index_(index),
        module_(index.module()),
        code_(module_, decoder),
        territory_(territory),
        planner_(module_, decoder, territory, origin),
        probes_(planner_.probes()),
        record_(planner_.best_single_record()),
        misfits_(planner_.misfits_of(record_)) {
    code_.add(territory.ranges);
  }

  /// No instruction changes if there is a `restraint`.
  Revision run(std::string restraint) && {
    revision_.restraint = std::move(restraint);
    revision_.entry = territory_.entry;
    revision_.last = territory_.stops.back().rva;
    if (territory_.old_primary) {
      revision_.old = record_from(territory_.old_primary->info);
      revision_.moves_end = territory_.old_primary->entry.end < code_.decode(revision_.last).next();
    }
    if (revision_.restraint.empty()) {
      clear_epilogs();
    }
    rehouse();
    note_misfits();
    revision_.base = record_.base;
    add_directives();
    keep_what_exists();
    end_prolog();
    return std::move(revision_);
  }

 private:
  std::string quoted(Rva rva) const { return quote_instruction(module_, rva); }

  const Stop* stop_at(Rva rva) const {
    const auto found = std::ranges::lower_bound(territory_.stops, rva, {}, &Stop::rva);
    return found != territory_.stops.end() && found->rva == rva ? &*found : nullptr;
  }

  /// The stop of the instruction that ends at `rva`, or null.
  const Stop* stop_before(Rva rva) const {
    const auto after = std::ranges::lower_bound(territory_.stops, rva, {}, &Stop::rva);
    const Stop* stop = after != territory_.stops.begin() ? &*std::prev(after) : nullptr;
    // The stop at a return address need not have the length of its instruction.
    return stop != nullptr && code_.decode(stop->rva).next() == rva ? stop : nullptr;
  }

  bool leaves_rsp_alone(const Instruction& instruction) const {
    const Stop* before = stop_at(instruction.rva);
    const Stop* after = stop_at(instruction.next());
    return instruction.form->gprs_out == gpr_bit(kRsp) && !instruction.form->memory.writes &&
           before != nullptr && after != nullptr && before->frame->pointer(kRsp) &&
           before->frame->pointer(kRsp) == after->frame->pointer(kRsp);
  }

  /// Takes the strangers out of the epilog that starts at `release`. Returns where it ends, if that mends it.
  std::optional<Rva> clear_epilog(const Instruction& release) {
    constexpr int kLongestEpilog = 40;
    std::vector<Instruction> strangers;
    Instruction instruction = code_.decode(release.next());
    for (int count = 0; instruction.flows(Flow::kNext) && count < kLongestEpilog; ++count) {
      if (decode_epilog_step(module_.bytes_at(instruction.rva)).kind != EpilogStep::kPop) {
        strangers.push_back(instruction);
      }
      instruction = code_.decode(instruction.next());
    }
    const EpilogStep::Kind ending = decode_epilog_step(module_.bytes_at(instruction.rva)).kind;
    const bool leaves = ending == EpilogStep::kLeave ||
                        (ending == EpilogStep::kJump && !territory_.contains(instruction.target()));
    const bool can_go = std::ranges::all_of(strangers, [&](const Instruction& stranger) {
      return leaves_rsp_alone(stranger) || can_move_ahead(code_, release.rva, stranger);
    });
    if (!leaves || strangers.empty() || !can_go) {
      return std::nullopt;
    }
    for (const Instruction& stranger : strangers) {
      revision_.edits[stranger.rva].removes = true;
      if (!leaves_rsp_alone(stranger)) {
        revision_.edits[release.rva].before.push_back({.kind = Line::kMoved, .from = stranger.rva});
      }
    }
    return instruction.next();
  }

  /// With a frame register, only the pop of a register spoils the body's description. The strangers still go
  /// ahead of the whole epilog, where every record is right.
  Instruction first_release(Instruction release) const {
    while (release.is(ZYDIS_MNEMONIC_POP)) {
      const Stop* earlier = stop_before(release.rva);
      if (earlier == nullptr || !code_.decode(earlier->rva).writes(kRsp) ||
          !code_.decode(earlier->rva).flows(Flow::kNext) ||
          code_.decode(earlier->rva).is(ZYDIS_MNEMONIC_PUSH)) {
        break;
      }
      release = code_.decode(earlier->rva);
    }
    return release;
  }

  void clear_epilogs() {
    Rva done = 0;
    for (size_t index = 0; index < probes_.size(); ++index) {
      const Stop& stop = *probes_[index].stop;
      const Stop* earlier = misfits_[index] != 0 && stop.rva >= done ? stop_before(stop.rva) : nullptr;
      const std::optional<int64_t> rsp = stop.frame->pointer(kRsp);
      if (earlier != nullptr && rsp && earlier->frame->pointer(kRsp) < rsp &&
          code_.decode(earlier->rva).flows(Flow::kNext)) {
        const Instruction release = code_.decode(earlier->rva);
        std::optional<Rva> end = clear_epilog(first_release(release));
        done = (end ? end : clear_epilog(release)).value_or(done);
      }
      misfits_[index] = stop.rva < done ? 0 : misfits_[index];
    }
  }

  std::string save_before_realignment(RegisterSet registers) const {
    const auto realigned =
        std::ranges::find_if(territory_.stops, [](const Stop& stop) { return !stop.frame->pointer(kRsp); });
    const Stop* culprit = stop_before(realigned->rva);
    return fmt::format("save {} before {} realigns the stack, in reach of the frame register",
                       names_of(registers), culprit != nullptr ? quoted(culprit->rva) : "the code");
  }

  void note_purposes(RegisterSet unsaved, RegisterSet overwritten, RegisterSet out_of_reach) {
    if (unsaved != 0) {
      revision_.purposes.push_back(fmt::format("save and restore {}", names_of(unsaved)));
    }
    if (overwritten != 0) {
      revision_.purposes.push_back(fmt::format(
          "keep {} apart from the locals, and above the 32 bytes that a callee owns", names_of(overwritten)));
    }
    if (out_of_reach != 0) {
      revision_.purposes.push_back(save_before_realignment(out_of_reach));
    }
  }

  /// The registers whose values are nowhere on the stack while they are changed, or where no record finds
  /// them.
  void rehouse() {
    RegisterSet lost = 0;
    RegisterSet saved = 0;
    RegisterSet out_of_reach = 0;
    for (size_t index = 0; index < probes_.size(); ++index) {
      const TrueFrame& frame = probes_[index].frame();
      saved |= frame.saved();
      lost |=
          frame.pointing != 0 ? kNonvolatileBits & territory_.owed & ~(frame.in_place | frame.saved()) : 0;
      lost |= probes_[index].stop->is_return_address && frame.pointing != 0 ? kRipBit & ~frame.saved() : 0;
      const bool is_realigned = !frame.pointer(kRsp) && (misfits_[index] & kRspBit) == 0;
      out_of_reach |= is_realigned
                          ? misfits_[index] | (frame.saved() & kNonvolatileBits & ~probes_[index].recoverable)
                          : 0;
    }
    // A local helper may have a convention of its own, and give back results in such registers.
    lost &= index_.is_public(territory_.entry) ? ~0U : saved;
    const RegisterSet homeless = lost | out_of_reach;
    if (homeless == 0) {
      return;
    }
    const Result<RegisterSet> housed =
        revision_.restraint.empty() ? rehouse_saves(code_, territory_, homeless, record_, revision_.edits)
                                    : fail(revision_.restraint);
    if (housed) {
      has_room_for_callees_ = (lost & kRipBit) != 0;
      note_purposes(lost & ~saved, lost & saved, out_of_reach & ~lost);
      for (RegisterSet& misfit : misfits_) {
        misfit &= (misfit & kRspBit) != 0 ? ~0U : ~*housed;
      }
      return;
    }
    revision_.restraint = housed.error().message;
    revision_.obstacles = find_obstacles(index_, territory_, probes_);
    if (out_of_reach != 0) {
      revision_.obstacles.push_back(save_before_realignment(out_of_reach));
    }
    for (RegisterSet& misfit : misfits_) {
      misfit &= (misfit & kRspBit) != 0 ? ~0U : ~homeless;
    }
  }

  std::string obstacle_at(const Probe& probe, RegisterSet misfit) const {
    const Stop* earlier = stop_before(probe.stop->rva);
    const Instruction culprit = earlier != nullptr ? code_.decode(earlier->rva) : Instruction();
    const bool has_moved_rsp = culprit.flows(Flow::kNext) && culprit.writes(kRsp);
    if (has_moved_rsp && !probe.frame().pointer(kRsp)) {
      return fmt::format("set a frame register before {}, and leave it alone until the epilog",
                         quoted(culprit.rva));
    }
    if (has_moved_rsp) {
      return fmt::format("let only the prolog and the epilogs move RSP, which {} does outside them",
                         quoted(culprit.rva));
    }
    if ((misfit & kRspBit) == 0) {
      return fmt::format("save {} in the prolog, and keep its slot until the epilog", names_of(misfit));
    }
    return fmt::format("let {} run with the frame of the rest of the body", quoted(probe.stop->rva));
  }

  void note_misfits() {
    for (size_t index = 0; index < probes_.size(); ++index) {
      const TrueFrame& frame = probes_[index].frame();
      const bool is_mended = has_room_for_callees_ && frame.pointer(kRsp) && (frame.saved() & kRipBit) == 0;
      if (probes_[index].recoverable == 0 && !is_mended) {
        revision_.obstacles = find_obstacles(index_, territory_, probes_);
        return;
      }
      if (misfits_[index] != 0) {
        return revision_.obstacles.push_back(obstacle_at(probes_[index], misfits_[index]));
      }
    }
    if (territory_.ranges.size() != 1) {
      revision_.obstacles.emplace_back("keep all of the function's code in one piece");
    }
  }

  /// A directive follows the instruction that it describes, and comes ahead of any new code there.
  void add_directives() {
    for (const Step& step : std::views::reverse(record_.steps)) {
      const Rva rva = territory_.entry + step.at;
      const Stop* earlier = step.at != 0 ? stop_before(rva) : nullptr;
      std::vector<Line>& lines =
          earlier != nullptr ? revision_.edits[earlier->rva].after : revision_.edits[rva].before;
      lines.insert(lines.begin(), {.step = step});
      if (!can_be_written(step) && revision_.obstacles.empty()) {
        revision_.obstacles.emplace_back(
            "keep RSP and each save at a multiple of 8 from the frame's base, and of 16 for an XMM register");
      }
    }
  }

  /// The directives behind an instruction stay if they are all as they should be.
  void keep_what_exists() {
    if (!revision_.old) {
      return;
    }
    const std::vector<Step>& old = revision_.old->steps;
    revision_.keeps.assign(old.size(), false);
    for (auto& [rva, edit] : revision_.edits) {
      for (std::vector<Line>* lines : {&edit.before, &edit.after}) {
        for (Line& line : *lines) {
          const auto same = std::ranges::find(old, line.step);
          const bool has_same_base = line.step.kind != Step::kSetFrame || revision_.old->base == record_.base;
          if (line.kind != Line::kDirective || same == old.end() || !has_same_base || edit.removes) {
            break;
          }
          line.exists = true;
          revision_.keeps[static_cast<size_t>(same - old.begin())] = true;
        }
      }
    }
    // Once there is a frame register, allocations need no code, and one does no harm.
    const auto setting = std::ranges::find(old, Step::kSetFrame, &Step::kind);
    for (auto step = setting;
         step != old.end() && revision_.keeps[static_cast<size_t>(setting - old.begin())]; ++step) {
      if (step->kind == Step::kAllocate) {
        revision_.keeps[static_cast<size_t>(step - old.begin())] = true;
      }
    }
  }

  void end_prolog() {
    std::vector<Line>* last = &revision_.edits[territory_.entry].before;
    Rva end = territory_.entry;
    for (auto& [rva, edit] : revision_.edits) {
      for (std::vector<Line>* lines : {&edit.before, &edit.after}) {
        if (std::ranges::count(*lines, Line::kDirective, &Line::kind) > 0) {
          last = lines;
          end = lines == &edit.after ? code_.decode(rva).next() : rva + 1;
        }
      }
    }
    const auto directive = std::find_if(last->rbegin(), last->rend(),
                                        [](const Line& line) { return line.kind == Line::kDirective; });
    const bool exists = revision_.old && territory_.entry + revision_.old->prolog_size >= end;
    last->insert(directive.base(), {.kind = Line::kEndOfProlog, .exists = exists});
  }

  const FunctionIndex& index_;
  const Module& module_;
  Parts code_;
  const Territory& territory_;
  Planner planner_;
  std::span<const Probe> probes_;
  Record record_;
  /// For each probe, what the record gets wrong and no edit has mended yet.
  std::vector<RegisterSet> misfits_;
  /// The return address was in a callee's home area, and the edits take it out.
  bool has_room_for_callees_ = false;
  Revision revision_;
};

/// Whether it goes on in other code, which would not take down a larger frame.
bool runs_into_others(const Module& module, Decoder& decoder, const Territory& territory) {
  return std::ranges::any_of(territory.stops, [&](const Stop& stop) {
    const Instruction one = decoder.decode(module, stop.rva);
    const bool jumps = (one.flows(Flow::kJump) || one.flows(Flow::kBranch)) && one.form->is_direct;
    const bool runs_on = (one.flows(Flow::kNext) && !one.is_nop()) || one.flows(Flow::kBranch);
    return (runs_on && !territory.contains(one.next())) ||
           (jumps && !territory.contains(one.target()) && !stop.frame->is_empty() && !stop.is_exit);
  });
}

}  // namespace

std::vector<const Line*> Revision::lines() const {
  std::vector<const Line*> all;
  for (const auto& [rva, edit] : edits) {
    for (const std::vector<Line>* part : {&edit.before, &edit.after}) {
      std::ranges::transform(*part, std::back_inserter(all), [](const Line& line) { return &line; });
    }
  }
  return all;
}

bool Revision::changes_code() const {
  return std::ranges::any_of(edits, [](const auto& edit) { return edit.second.removes; }) ||
         std::ranges::any_of(lines(), [](const Line* line) { return line->kind > Line::kEndOfProlog; });
}

bool Revision::changes_anything() const {
  const auto is_news = [](const Line* line) { return line->kind == Line::kDirective && !line->exists; };
  return changes_code() || moves_end || std::ranges::count(keeps, false) > 0 ||
         std::ranges::any_of(lines(), is_news);
}

std::optional<Revision> revise(const FunctionIndex& index, Decoder& decoder, const Territory& territory,
                               Rva origin, Entrances& entrances) {
  const Function* listed = listed_function(index, territory.entry);
  const bool has_one_record = listed == nullptr ? index.owner(territory.entry) == nullptr
                                                : listed->rows.size() == 1 && territory.ranges.size() == 1 &&
                                                      listed->primary && listed->primary->info.version == 1;
  // The directives that advice is given in are those of version 1.
  if (!has_one_record || has_apx(index.module(), decoder, territory) ||
      territory.stops.front().rva != territory.entry || !territory.stops.front().frame->is_empty()) {
    return std::nullopt;
  }
  Revision revision = Reviser(index, decoder, territory, origin).run("");
  if (revision.changes_code() && entrances.lead_into(territory, decoder)) {
    return Reviser(index, decoder, territory, origin).run("other code enters it behind its start");
  }
  if (revision.changes_code() && runs_into_others(index.module(), decoder, territory)) {
    return Reviser(index, decoder, territory, origin).run("it goes on in the code of another function");
  }
  return revision;
}

}  // namespace unspool::repair
