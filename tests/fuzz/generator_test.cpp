#include "fuzz/generator/generator.h"

#include <fmt/format.h>

#include "decode/tables/chain.h"
#include "emu/policy/fingerprint.h"
#include "fuzz/conformance/conformance.h"
#include "fuzz/generator/choices.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

constexpr uint64_t kModules = 1500;

Generated generated(uint64_t index, bool with_exceptions = false) {
  return generate(seeded_bytes(1, index, kRecipeSize), with_exceptions).value();
}

TEST(Generator, ReachesEveryFeatureOfTheFormatAndIsRightInEach) {
  Checker checker;
  Conformance conformance(nullptr, checker);
  for (uint64_t index = 0; index < kModules; ++index) {
    conformance.add({generated(index).module, Expectation{}});
  }
  for (uint64_t index = 0; index < 200; ++index) {
    conformance.add(
        {generate(marked_for_version_3(seeded_bytes(1, index, kRecipeSize))).value().module, Expectation{}});
  }
  conformance.add(corpus_case("bad-flags"));
  const std::vector<Conformance::Row> rows = conformance.finish(false).rows;
  for (size_t feature = 0; feature < rows.size(); ++feature) {
    EXPECT_GT(rows[feature].passed, 0) << feature_name(feature);
    EXPECT_EQ(rows[feature].failed, 0) << feature_name(feature);
  }
}

TEST(Generator, ReachesEachSideOfEveryLimitAndEveryFrameRegister) {
  std::set<uint32_t> sizes;
  std::set<uint8_t> registers;
  std::set<uint8_t> offsets;
  std::set<size_t> chain_lengths;
  for (uint64_t index = 0; index < kModules; ++index) {
    const Module module = generated(index).module;
    for (const RuntimeFunction& row : module.table) {
      const std::vector<Link> chain = whole_chain(module, row).value();
      chain_lengths.insert(chain.size() - 1);
      registers.insert(chain.front().info.frame_register);
      offsets.insert(chain.front().info.frame_offset);
      for (const Operation code : chain.front().info.operations()) {
        sizes.insert(code.kind == Operation::kAllocate ? code.value : 0);
      }
    }
  }
  EXPECT_THAT(
      sizes, testing::IsSupersetOf<uint32_t>({8, 128, 136, 0x7fff8, 0x80000, 0xffff8, 0x100000, 0xfffffff8}));
  EXPECT_THAT(registers, testing::IsSupersetOf(kNonvolatileGprs));
  EXPECT_EQ(offsets.size(), 16);
  EXPECT_THAT(chain_lengths, testing::IsSupersetOf<size_t>({1, 2, 3, kMaxChainLinks}));
}

TEST(Generator, BodiesMoveRspClobberRegistersBranchAndCall) {
  std::string text;
  bool has_distant_fragment = false;
  bool calls_generated_function = false;
  for (uint64_t index = 0; index < 200; ++index) {
    const Module module = generated(index).module;
    const std::string listing = write_case({module});
    text += listing;
    for (const FunctionReport& function : check(module).functions) {
      const auto has_gap = [](Range left, Range right) { return left.end != right.begin; };
      has_distant_fragment =
          has_distant_fragment || std::ranges::adjacent_find(function.parts, has_gap) != function.parts.end();
      calls_generated_function = calls_generated_function ||
                                 (function.name == "f1" &&
                                  listing.find(fmt::format("call {:#x}", function.rva)) != std::string::npos);
    }
  }
  for (const char* sign : {"and rsp, ", "and eax, 0x70", "probe", "pxor xmm15", "mov ebx, 0x3", "jnz ",
                           "pushfq", "iretq", "leave"}) {
    EXPECT_NE(text.find(sign), std::string::npos) << sign;
  }
  EXPECT_TRUE(has_distant_fragment);
  EXPECT_TRUE(calls_generated_function);
}

// Users store recipes as fuzz inputs. If this changes, their files stand for other modules.
TEST(Generator, ARecipeAlwaysGivesTheSameModule) {
  std::string bytes;
  for (uint64_t index = 0; index < 500; ++index) {
    const Module module = generated(index, index % 5 == 0).module;
    for (const Section& section : module.sections) {
      bytes += as_text(section.data);
    }
  }
  EXPECT_EQ(fingerprint(bytes, ""), "579833d97f462b63");
}

}  // namespace
}  // namespace unspool::test
