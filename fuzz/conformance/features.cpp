#include "fuzz/conformance/features.h"

#include "decode/tables/lint.h"
#include "decode/unwind/epilog.h"
#include "emu/machine/decoder.h"

namespace unspool {
namespace {

class FeatureFinder {
 public:
  FeatureFinder(const Module& module, Rva rva) : module_(module), rva_(rva) {}

  Features find(Region region) && {
    const RuntimeFunction* row = module_.find_entry(rva_);
    const std::vector<Link> chain =
        row != nullptr ? whole_chain(module_, *row).value_or(std::vector<Link>()) : std::vector<Link>();
    const bool is_malformed =
        row != nullptr && (chain.empty() || !lint_entry(module_, row - module_.table.data()).empty());
    add(Feature::kMalformedTables, is_malformed);
    if (chain.empty()) {
      add(Feature::kLeaf, row == nullptr);
      return features_;
    }
    if (chain.front().info.version == 3) {
      add_version_3(chain.front());
      return features_;
    }
    add(Feature::kIndirectEntry, row->is_indirect());
    add(Feature::kVersion2, chain.front().info.version == 2);
    if (region == Region::kEpilog) {
      add(Feature::kVersion2Epilog, chain.front().info.version == 2);
    }
    // Version 2 counts the release of the stack as body, and an unwinder that reads the bytes does not.
    if (region == Region::kEpilog ||
        (chain.front().info.version == 2 && match_epilog(module_, chain.front(), rva_))) {
      add_epilog(chain.front());
      // Only the chain tells where a direct jump leads, or whether a fragment with no codes has a frame.
      if (has(Feature::kSelfTailCall) || has(Feature::kDirectTailCall) || chain.front().info.codes.empty()) {
        add_chain(chain);
      }
    }
    if (region == Region::kEpilog) {
      return features_;
    }
    add(region == Region::kProlog ? Feature::kProlog : Feature::kBody);
    add_chain(chain);
    add(Feature::kHandler, chain.back().info.has_handler());
    for (const Link& link : chain) {
      add_codes(link);
    }
    add_near_miss(chain.front());
    return features_;
  }

 private:
  void add(Feature feature, bool applies = true) {
    if (applies) {
      features_.set(static_cast<size_t>(feature));
    }
  }

  bool has(Feature feature) const { return features_[static_cast<size_t>(feature)]; }

  /// Its features stand apart from the others, since an unwinder has other code for it, or none.
  void add_version_3(const Link& link) {
    const v3::Payload payload(link.info.version_3);
    const v3::EpilogView* epilog = payload.epilog_at(link.entry.range(), rva_);
    add(Feature::kVersion3);
    add(Feature::kLargeProlog, (link.info.flags & v3::kFlagLarge) != 0);
    if (epilog != nullptr) {
      add(Feature::kVersion3Epilog);
      add(Feature::kLargeEpilog, epilog->is_large);
      add(Feature::kInheritedEpilog, epilog->inherits);
      add(Feature::kEpilogFromStart, !epilog->counts_from_end);
    }
    const uint32_t offset =
        rva_ - (epilog != nullptr ? epilog->range_in(link.entry.range()).begin : link.entry.begin);
    for (const v3::Step step : epilog != nullptr ? epilog->steps : payload.prolog()) {
      if ((step.at >= offset) == (epilog != nullptr)) {
        add(step.size == 1 ? Feature::kConsecutivePair : Feature::kPair, step.kind == v3::Step::kPushPair);
        add(Feature::kApxRegister, step.reg >= kR16 || step.second >= kR16);
        add(Feature::kSaveInEpilog,
            epilog != nullptr && (step.kind == v3::Step::kSave || step.kind == v3::Step::kSaveXmm));
      }
    }
  }

  void add_chain(const std::vector<Link>& chain) {
    add(Feature::kChain, chain.size() > 1);
    add(Feature::kLongChain, chain.size() > 2);
    for (const Link& link : chain) {
      add(Feature::kChainAfterOddCodes, link.info.is_chained() && link.info.codes.size() % 4 != 0);
    }
  }

  void add_codes(const Link& link) {
    uint64_t depth = 0;
    uint64_t highest_save = 0;
    for (const Operation code : link.info.operations()) {
      if (rva_ - link.entry.begin < code.code_offset) {
        continue;
      }
      const bool is_far = code.slots == 3;
      if (code.kind == Operation::kPush || code.kind == Operation::kAllocate) {
        constexpr std::array kBySlots = {Feature::kSmallAllocation, Feature::kLargeAllocation,
                                         Feature::kHugeAllocation};
        add(code.kind == Operation::kPush ? Feature::kPush : kBySlots[code.slots - 1U]);
        depth += code.kind == Operation::kPush ? 8 : code.value;
      } else if (code.kind == Operation::kSetFrame) {
        add(Feature::kFrameRegister);
        add(Feature::kFrameOffset, link.info.frame_offset != 0);
        add(Feature::kCodeAfterFrameRegister, depth != 0);
        depth = 0;
      } else if (code.kind == Operation::kSave) {
        add(is_far ? Feature::kFarSave : Feature::kSave);
        highest_save = std::max<uint64_t>(highest_save, code.value);
      }
      add(is_far ? Feature::kFarXmmSave : Feature::kXmmSave, code.kind == Operation::kSaveXmm);
      add(Feature::kMachineFrame, code.kind == Operation::kMachineFrame);
      add(Feature::kErrorCode, code.kind == Operation::kMachineFrame && code.info != 0);
    }
    add(Feature::kHomeSave, !link.info.is_chained() && highest_save > depth);
  }

  void add_epilog(const Link& link) {
    add(Feature::kEpilog);
    add(Feature::kEpilogInFragment, link.info.is_chained());
    add(Feature::kEpilogInProlog, rva_ - link.entry.begin < link.info.prolog_size);
    const std::optional<Epilog> epilog = match_epilog(module_, link, rva_);
    // Only IRETQ ends a listed epilog that does not match.
    add(Feature::kMachineFrame, !epilog);
    if (!epilog) {
      return;
    }
    add(Feature::kEpilogAdd, epilog->release.kind == EpilogStep::kAdd);
    add(Feature::kEpilogLea, epilog->release.kind == EpilogStep::kLea);
    const Rva ending = rva_ + epilog->release.length + static_cast<Rva>(epilog->pops.size());
    add(Feature::kEpilogPastEntry, link.entry.range().contains(rva_) && ending >= link.entry.end);
    const bool has_bnd = field<uint8_t>(module_.bytes_at(ending), 0) == 0xf2;
    const auto opcode = field<uint8_t>(module_.bytes_at(ending), has_bnd ? 1 : 0);
    add(Feature::kBndPrefix, has_bnd);
    add(Feature::kRet, opcode == 0xc3);
    add(Feature::kRetImmediate, opcode == 0xc2);
    add(Feature::kRepRet, opcode == 0xf3);
    add(Feature::kSlotTailCall, opcode == 0xff);
    add(Feature::kRexTailCall, (opcode & 0xf8U) == 0x48);
    const Rva target = ending + epilog->ending.length + static_cast<Rva>(epilog->ending.amount);
    const bool is_own_start = target == primary_link(module_, link.entry).value_or(link).entry.begin;
    add(is_own_start ? Feature::kSelfTailCall : Feature::kDirectTailCall,
        epilog->ending.kind == EpilogStep::kJump);
  }

  void add_near_miss(const Link& link) {
    const EpilogStep step = decode_epilog_step(module_.bytes_at(rva_));
    const Rva target = rva_ + step.length + static_cast<Rva>(step.amount);
    add(link.entry.range().contains(target) ? Feature::kLocalJump : Feature::kJumpToFragment,
        step.kind == EpilogStep::kJump);
    add(Feature::kUnmarkedIndirectJump,
        step.kind == EpilogStep::kOther && disassemble(module_.bytes_at(rva_), rva_).text.starts_with("jmp"));
  }

  const Module& module_;
  Rva rva_;
  Features features_;
};

}  // namespace

std::string_view feature_name(size_t feature) {
  constexpr auto kNames = std::to_array<std::string_view>({"leaf",
                                                           "prolog",
                                                           "body",
                                                           "push",
                                                           "alloc-small",
                                                           "alloc-large",
                                                           "alloc-32-bit",
                                                           "frame-register",
                                                           "frame-offset",
                                                           "code-after-frame-register",
                                                           "save",
                                                           "save-far",
                                                           "save-xmm",
                                                           "save-xmm-far",
                                                           "save-in-home-slot",
                                                           "machine-frame",
                                                           "machine-frame-error-code",
                                                           "handler",
                                                           "chain",
                                                           "chain-of-several",
                                                           "chain-after-odd-codes",
                                                           "indirect-entry",
                                                           "version-2",
                                                           "version-2-epilog",
                                                           "epilog",
                                                           "epilog-add",
                                                           "epilog-lea",
                                                           "epilog-in-fragment",
                                                           "epilog-past-entry",
                                                           "epilog-in-prolog",
                                                           "ret",
                                                           "ret-immediate",
                                                           "rep-ret",
                                                           "bnd-prefix",
                                                           "tail-call-direct",
                                                           "tail-call-to-self",
                                                           "tail-call-through-slot",
                                                           "tail-call-with-rex",
                                                           "local-jump",
                                                           "jump-to-fragment",
                                                           "indirect-jump-without-rex",
                                                           "version-3",
                                                           "version-3-epilog",
                                                           "version-3-large-prolog",
                                                           "version-3-large-epilog",
                                                           "version-3-inherited-epilog",
                                                           "version-3-epilog-from-start",
                                                           "version-3-save-in-epilog",
                                                           "version-3-consecutive-pair",
                                                           "version-3-pair",
                                                           "version-3-apx-register",
                                                           "malformed-tables"});
  static_assert(kNames.size() == kFeatureCount);
  return kNames[feature];
}

Features features_at(const Module& module, Rva rva, Region region) {
  return FeatureFinder(module, rva).find(region);
}

}  // namespace unspool
