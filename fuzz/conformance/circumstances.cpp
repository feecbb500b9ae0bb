#include "fuzz/conformance/circumstances.h"

#include "decode/tables/description.h"
#include "decode/unwind/epilog.h"

namespace unspool {
namespace {

/// One instruction, as an unwinder has been asked about it.
class Situation {
 public:
  Situation(const Module& module, const Reply& reply)
      : module_(module), rva_(reply.rva), features_(features_at(module, rva_, reply.region).to_ullong()) {
    using enum Feature;
    if (const RuntimeFunction* row = module.find_entry(rva_)) {
      chain_ = whole_chain(module, *row).value_or(std::vector<Link>());
    }
    features_ |= reply.is_return_address ? set_of(Circumstance::kAsReturnAddress) : Circumstances();
    if (chain_.empty()) {
      return;
    }
    if (reply.region == Region::kEpilog) {
      latent_ = features_at(module, rva_, Region::kBody).to_ullong();
      latent_ &= ~(features_ | set_of(kBody, kLocalJump, kJumpToFragment));
      popped_ = popped_from_here();
      features_ |= popped_ >= gpr_bit(kR8) ? set_of(Circumstance::kHighPop) : Circumstances();
    } else if (std::ranges::any_of(chain_, [this](const Link& link) { return is_at_code_offset(link); })) {
      features_ |= set_of(Circumstance::kAtCodeOffset);
    }
  }

  /// Registers that come back in one way. A fault in one group says nothing of the codes for another.
  struct Group {
    RegisterSet registers;
    Failing where;
    bool is_restored;
  };

  std::array<Group, 3> groups(Aspect aspect) const {
    using enum Feature;
    const Circumstances saves = set_of(kSave, kFarSave, kHomeSave);
    const Circumstances vectors = set_of(kXmmSave, kFarXmmSave);
    const Circumstances pushes = set_of(kPush, Circumstance::kHighPop);
    const Circumstances general = set_of(Circumstance::kGeneralRegister);
    const Circumstances bases = set_of(kFrameRegister, kFrameOffset);
    const Failing all = whole(aspect);
    const auto without = [&](const Circumstances& others) {
      return Failing{aspect, (all.features | general) & ~others, all.latent & ~others};
    };
    RegisterSet saved = 0;
    for (const Link& link : chain_) {
      saved |= overlap(features_ | latent_, saves) ? describe_record(link.info).saved : 0;
    }
    const bool has_pushes = popped_ != 0 || overlap(features_, pushes);
    const RegisterSet xmms = kRipBit - xmm_bit(kFirstNonvolatileXmm);
    return {
        {{~(saved | xmms), without(saves | vectors | bases | (has_pushes ? Circumstances() : general)), true},
         {saved, without(pushes | vectors), overlap(features_, saves)},
         {xmms, without(pushes | saves | general), overlap(features_, vectors)}}};
  }

  Failing whole(Aspect aspect) const {
    using enum Feature;
    Circumstances features = features_;
    // Version 2 counts the release of the stack as body. Whoever takes it for an epilog gets the right
    // caller, and other outputs.
    const Circumstances release = set_of(kEpilog, kBody);
    if (aspect > Aspect::kRegisters && (features & release) == release) {
      features &= ~set_of(kEpilogAdd, kEpilogLea);
      features |= set_of(kVersion2Epilog);
    }
    const bool is_from_header =
        aspect == Aspect::kHandler || aspect == Aspect::kHandlerData || aspect == Aspect::kEstablisherFrame;
    return is_from_header ? Failing{aspect, for_header(aspect, features)}
                          : Failing{aspect, features, latent_};
  }

  bool has_handler() const { return !chain_.empty() && chain_.back().info.has_handler(); }

 private:
  bool is_at_code_offset(const Link& link) const {
    for (const Operation code : link.info.operations()) {
      if (link.info.version != 3 && code.kind != Operation::kEpilogPair &&
          rva_ - link.entry.begin == code.code_offset) {
        return true;
      }
    }
    return false;
  }

  GprSet popped_from_here() const {
    GprSet popped = 0;
    Bytes pops = match_epilog(module_, chain_.front(), rva_).value_or(Epilog()).pops;
    for (EpilogStep pop; (pop = decode_epilog_step(pops)).kind == EpilogStep::kPop;
         pops = pops.subspan(pop.length)) {
      popped |= gpr_bit(pop.reg);
    }
    return popped;
  }

  /// The handler and the establisher frame depend on the place and the record's header, and not on the codes.
  Circumstances for_header(Aspect aspect, Circumstances features) const {
    using enum Feature;
    features &= ~set_of(kPush, kSmallAllocation, kLargeAllocation, kHugeAllocation, kSave, kFarSave, kXmmSave,
                        kFarXmmSave, kHomeSave, Circumstance::kHighPop);
    if (chain_.empty()) {
      return features;
    }
    if (aspect == Aspect::kEstablisherFrame) {
      const Description record = describe_record(chain_.front().info);
      features |= record.frame_register ? set_of(kFrameRegister) : Circumstances();
      features |= record.frame_offset != 0 ? set_of(kFrameOffset) : Circumstances();
    } else if (overlap(features, set_of(kProlog, kBody))) {
      // For the handler, only the primary record's prolog is one, and only its end is a boundary.
      const uint32_t offset = rva_ - chain_.back().entry.begin;
      const uint32_t prolog = chain_.back().info.prolog_length();
      features &= ~set_of(kProlog, kBody, Circumstance::kAtCodeOffset);
      features |= set_of(offset < prolog ? kProlog : kBody);
      features |= offset == prolog ? set_of(Circumstance::kAtCodeOffset) : Circumstances();
    }
    return features;
  }

  const Module& module_;
  Rva rva_;
  std::vector<Link> chain_;
  Circumstances features_;
  Circumstances latent_;
  GprSet popped_ = 0;
};

}  // namespace

std::string_view circumstance_name(size_t circumstance) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"return-address", "at-code-offset", "epilog-pop-r8-to-r15", "any-general-register"});
  static_assert(kFeatureCount + kNames.size() == Circumstances().size());
  return circumstance < kFeatureCount ? feature_name(circumstance) : kNames[circumstance - kFeatureCount];
}

Failing failing_of(const Module& module, const Miss& miss) {
  const Situation situation(module, miss);
  if (is_about_registers(miss.aspect)) {
    for (const Situation::Group& group : situation.groups(miss.aspect)) {
      if ((group.registers & miss.registers) != 0) {
        return group.where;
      }
    }
  }
  return situation.whole(miss.aspect);
}

std::vector<Failing> passes_of(const Module& module, const Reply& reply, const Miss* miss) {
  const Situation situation(module, reply);
  std::vector<Failing> passes;
  for_each_bit(reply.right | (miss != nullptr ? aspect_bit(miss->aspect) : 0U), [&](unsigned bit) {
    const auto aspect = static_cast<Aspect>(bit);
    const bool is_wrong = miss != nullptr && miss->aspect == aspect;
    if (is_about_registers(aspect)) {
      for (const Situation::Group& group : situation.groups(aspect)) {
        if (group.is_restored && (!is_wrong || (group.registers & miss->registers) == 0)) {
          passes.push_back(group.where);
        }
      }
    } else if (!is_wrong && (aspect != Aspect::kHandler || situation.has_handler())) {
      passes.push_back(situation.whole(aspect));
    }
  });
  return passes;
}

}  // namespace unspool
