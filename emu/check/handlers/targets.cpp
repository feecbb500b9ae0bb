#include "emu/check/handlers/targets.h"

#include <fmt/format.h>

namespace unspool {
namespace {

class TargetCheck {
 public:
  TargetCheck(HandledCode& code, const HandlerData& data)
      : code_(code), data_(data), parts_(code.graph().parts()), catches_(data.catch_funclets) {
    sort_unique(catches_);
  }

  void run() {
    Rva last_pad = 0;
    for (const HandlerData::Row& row : data_.rows) {
      if (row.landing_pad != 0 && row.landing_pad != last_pad) {
        check_resumption("landing pad", last_pad = row.landing_pad);
      }
    }
    for (const Rva rva : data_.continuations) {
      check_continuation(rva);
    }
    // That data is the parent's, which has been through all this.
    if (data_.is_for_funclet && data_.format == HandlerData::kCxx3) {
      return;
    }
    for (const Rva funclet : data_.funclets) {
      check_funclet(funclet);
    }
    for (const Rva funclet : catches_) {
      check_funclet(funclet);
      check_returned_addresses(funclet);
    }
  }

 private:
  void report(std::string_view what, Rva rva, std::string_view fault) {
    code_.report(Rule::kHandlerBadTarget, code_.entry(), fmt::format("the {} at {:#x} {}", what, rva, fault));
  }

  /// The function goes on there with its frame live.
  void check_resumption(std::string_view what, Rva rva) {
    if (!parts_.contains(rva)) {
      report(what, rva, "is not inside the function");
    } else if (code_.is_in_prolog(rva)) {
      report(what, rva, "is in the prolog");
    } else if (code_.instruction_across(rva)) {
      report(what, rva, "is inside an instruction");
    }
  }

  /// A catch inside a catch block continues in that block's funclet, or in the parent.
  void check_continuation(Rva rva) {
    const Function* owner = code_.index().owner(rva);
    const bool is_in_family =
        owner != nullptr && (data_.is_for_funclet || std::ranges::binary_search(catches_, owner->entry));
    if (parts_.contains(rva) || !is_in_family) {
      check_resumption("continuation", rva);
    }
  }

  /// A catch funclet returns its continuation, which it loads just before its epilog.
  void check_returned_addresses(Rva funclet) {
    const Function* owner = code_.index().owner(funclet);
    if (owner == nullptr || owner->entry != funclet || !owner->primary) {
      return;
    }
    std::optional<Rva> loaded;
    for (Rva rva = funclet; rva < owner->primary->entry.end && code_.module().is_code(rva);) {
      const Instruction instruction = parts_.decode(rva);
      if (instruction.flows(Flow::kReturn) && loaded) {
        check_continuation(*loaded);
      }
      if (instruction.writes(kRax) || !instruction.flows(Flow::kNext)) {
        const bool loads = instruction.is(ZYDIS_MNEMONIC_LEA) && instruction.form->memory.rip_relative;
        loaded = loads ? std::optional(instruction.reference()) : std::nullopt;
      }
      rva = instruction.next();
    }
  }

  void check_funclet(Rva rva) {
    const FunctionIndex& index = code_.index();
    if (index.starts_function(rva)) {
      return;
    }
    const Function* owner = index.owner(rva);
    const bool has_frame =
        owner != nullptr && owner->primary && !describe_record(owner->primary->info).is_empty;
    if (has_frame || !may_start_code(rva)) {
      report("funclet", rva, "is not the start of a function");
    }
  }

  /// A leaf has no entry to say where it starts. It cannot do so where other code runs into it.
  bool may_start_code(Rva rva) const {
    constexpr Rva kLongestInstruction = 15;
    const Module& module = code_.module();
    if (parts_.decode(rva).flows(Flow::kBreakpoint) && module.name_at(rva).empty()) {
      return false;
    }
    if (!module.is_code(rva - 1) || code_.index().piece_around(rva).begin == rva ||
        !module.name_at(rva).empty() || field<uint8_t>(module.bytes_at(rva - 1), 0) == 0) {
      return true;
    }
    for (Rva length = 1; length <= kLongestInstruction; ++length) {
      const Instruction before = parts_.decode(rva - length);
      const bool runs_on = (before.flows(Flow::kNext) && !before.is_nop()) || before.flows(Flow::kBranch);
      if (before.form != nullptr && before.length == length && !runs_on) {
        return true;
      }
    }
    return false;
  }

  HandledCode& code_;
  const HandlerData& data_;
  const Parts& parts_;
  std::vector<Rva> catches_;
};

}  // namespace

void check_handler_targets(HandledCode& code, const HandlerData& data) {
  TargetCheck(code, data).run();
}

}  // namespace unspool
