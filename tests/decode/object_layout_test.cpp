#include <fmt/format.h>
#include <fmt/ranges.h>

#include <map>
#include <random>

#include "decode/tables/chain.h"
#include "fuzz/generator/choices.h"
#include "fuzz/generator/generator.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

TEST(ObjectLayout, SectionsOfAGroupAreJoinedInTheOrderOfTheirNames) {
  EXPECT_EQ(result_of_assembly(R"(
    .section .text$b,"xr"; mov ebx, 1; pop rbx; ret; .Le:
    .section .text$a,"xr"; .globl f; f: push rbx
    .section .xdata,"dr"; .Lx: .byte 1, 1, 1, 0, 1, 0x30, 0, 0
    .section .pdata,"dr"; .rva f, .Le, .Lx)"),
            "correct");
}

TEST(ObjectLayout, A32BitRelocationHoldsAWholeAddress) {
  const std::string table = ".section .rdata,\"dr\"; .Lt: .quad .La, .Lb";
  for (const char* jump : {"jmp [rcx*8+.Lt]", "mov eax, offset .Lt; jmp [rax+rcx*8]"}) {
    EXPECT_THAT(result_of_body(
                    fmt::format("cmp ecx, 1; ja .La; mov ecx, ecx; {}; .Lb: mov esi, 1; .La:", jump), table),
                testing::StartsWith("wrong"))
        << jump;
  }
}

TEST(ObjectLayout, A64BitDifferenceLeadsToItsLabel) {
  const auto with_arm = [](const std::string& arm) {
    return result_of_body(
        "cmp ecx, 1; ja .La; mov ecx, ecx; lea rax, [rip+.Lt]; add rax, [rax+rcx*8]; jmp rax; .Lb:" + arm +
            "; .La:",
        ".section .rdata,\"dr\"; .Lt: .quad .La-.Lt, .Lb-.Lt");
  };
  EXPECT_EQ(with_arm("mov ebx, 1"), "correct");
  EXPECT_THAT(with_arm("mov esi, 1"), testing::StartsWith("wrong register-not-preserved"));
}

TEST(ObjectLayout, AWeakDefaultMayBeReplaced) {
  const std::string caller =
      ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; .seh_endprologue; call g; nop; pop rbx; ret; "
      ".seh_endproc";
  EXPECT_THAT(result_of_assembly(".globl g; g: ret; " + caller), testing::StartsWith("correct"));
  EXPECT_THAT(result_of_assembly(".weak g; g: ret; " + caller), HasSubstr("save-in-home-area"));
}

/// Writes a generated module as assembly, with its code cut into sections and its rows in any order.
class Disperser {
 public:
  Disperser(const Module& module, uint32_t seed) : module_(module), random_(seed) {
    for (const RuntimeFunction& row : module.table) {
      note_fields_of(row);
    }
  }

  std::string source() {
    std::vector<std::string> pieces;
    for (const Section& section : module_.sections) {
      write_section(section, pieces);
    }
    for (const RuntimeFunction& row : module_.table) {
      pieces.push_back(fmt::format(".section .pdata${},\"dr\"\n.rva {}, {}, {}\n", random_() % 3,
                                   label(row.begin), label(row.end), label(row.unwind_info)));
    }
    std::ranges::shuffle(pieces, random_);
    // The first section that the file names comes first, as code does in an image.
    return fmt::format(".text\n{}", fmt::join(pieces, ""));
  }

 private:
  static std::string label(Rva rva) { return fmt::format(".L{:x}", rva); }

  void note_row_at(Rva rva) { rva_fields_.insert({rva, rva + 4, rva + 8}); }

  void note_fields_of(const RuntimeFunction& row) {
    if (row.is_indirect()) {
      note_row_at(row.unwind_info - 1);
    }
    for (const Link& link : whole_chain(module_, row).value_or(std::vector<Link>())) {
      if (link.info.is_chained()) {
        note_row_at(link.info.handler_data() - 12);
      } else if (link.info.has_handler()) {
        rva_fields_.insert(link.info.handler_data() - 4);
      }
    }
  }

  void write_section(const Section& section, std::vector<std::string>& pieces) {
    for (Rva rva = section.range.begin; rva < section.range.end;) {
      if (rva == section.range.begin || (section.executable && random_() % 64 == 0)) {
        pieces.push_back(section.executable ? fmt::format(".section .text${:08x},\"xr\"\n", rva)
                                            : ".section .xdata,\"dr\"\n.balign 4\n");
      }
      const Bytes bytes = module_.bytes_at(rva);
      if (rva_fields_.contains(rva)) {
        // An indirect entry points one byte into a row.
        pieces.back() += fmt::format("{}: .rva {}\n.set {}, {}+1\n", label(rva), label(field<Rva>(bytes, 0)),
                                     label(rva + 1), label(rva));
        rva += 4;
      } else {
        pieces.back() += fmt::format("{}: .byte {}\n", label(rva++), bytes.front());
      }
    }
    pieces.back() += label(section.range.end) + ":\n";
  }

  const Module& module_;
  std::mt19937 random_;
  std::set<Rva> rva_fields_;
};

/// Makes pushes and allocations apply late.
void damage(Module& module) {
  Section& data = module.sections.back();
  const std::span<uint8_t> bytes = module.keep(std::vector<uint8_t>(data.data.begin(), data.data.end()));
  for (const RuntimeFunction& row : module.table) {
    const UnwindInfo info = first_link(module, row).value().info;
    for (const uint8_t* code = info.codes.data(); const Operation operation : info.operations()) {
      if (operation.kind == Operation::kPush || operation.kind == Operation::kAllocate) {
        bytes[code - data.data.data()] += 2;
      }
      code += operation.slots * kSlotSize;
    }
  }
  data.data = bytes;
}

/// The verdict and the rules of each function that has a row.
std::map<Rva, std::string> verdicts_of(const Module& module) {
  std::map<Rva, std::string> verdicts;
  for (const FunctionReport& function : check(module).functions) {
    if (function.has_table) {
      verdicts[function.rva] = Expectation::of({.functions = {function}}).text();
    }
  }
  return verdicts;
}

TEST(ObjectLayout, AnObjectAndTheImagesLinkedFromItGetTheSameVerdicts) {
  const Sandbox box;
  int wrong = 0;
  for (uint32_t seed = 0; seed < 24; ++seed) {
    Module module = generate(seeded_bytes(12, seed, kRecipeSize)).value().module;
    if (seed % 2 != 0) {
      damage(module);
    }
    box.write("a.s", Disperser(module, seed).source());
    box.must(
        "llvm-mc-19 -triple x86_64-pc-windows-msvc -filetype=obj a.s -o a.obj && "
        "lld-link-19 /dll /noentry /out:lld.dll a.obj && "
        "x86_64-w64-mingw32-ld -shared -e 0 --image-base 0x180000000 a.obj -o gnu.dll");
    const Module object = load_case(box.path("a.obj")).module;
    EXPECT_EQ(verdicts_of(object), verdicts_of(load_case(box.path("lld.dll")).module)) << seed;
    EXPECT_EQ(verdicts_of(object), verdicts_of(load_case(box.path("gnu.dll")).module)) << seed;
    const bool is_wrong = check(object).summary().wrong != 0;
    EXPECT_TRUE(seed % 2 != 0 || !is_wrong) << seed;
    wrong += is_wrong ? 1 : 0;
  }
  EXPECT_GT(wrong, 3);
}

}  // namespace
}  // namespace unspool::test
