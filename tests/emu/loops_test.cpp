#include <fmt/format.h>

#include "emu/explore/ordering.h"
#include "fuzz/generator/choices.h"
#include "tests/support/checking.h"

namespace unspool::test {
namespace {

/// The frame holds 0x100000 bytes of locals from RSP up, and then the saved RBX.
FunctionReport check_loop(const std::string& loop) {
  const Sandbox box;
  const std::string object =
      box.assemble("a.obj",
                   ".globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; mov eax, 0x100000; call __chkstk;"
                   "sub rsp, rax; .seh_stackalloc 0x100000; .seh_endprologue;" +
                       loop + "; add rsp, 0x100000; pop rbx; ret; .seh_endproc");
  return function_named(check(load_case(object).module), "f");
}

TEST(Loops, TheLastOfManyRoundsDecides) {
  const char* in_memory =
      "mov dword ptr [rsp], 1; 1: mov eax, [rsp]; mov [rsp+rax*8], rdx; inc dword ptr [rsp]; cmp dword ptr "
      "[rsp], {}; jl 1b";
  // Each loop fills so many slots of eight bytes.
  for (const char* loop : {
           "xor eax, eax; 1: mov [rsp+rax*8], rdx; inc eax; cmp eax, {}; jne 1b",
           "xor eax, eax; mov ecx, {}; 1: mov [rsp+rax*8], rdx; inc rax; cmp rcx, rax; ja 1b",
           "mov rax, rsp; mov ecx, {}; 1: mov [rax], rdx; add rax, 8; dec ecx; jnz 1b",
           "mov rax, rsp; lea rcx, [rsp+8*{}]; 1: mov [rax], rdx; add rax, 8; cmp rax, rcx; jb 1b",
           in_memory,
       }) {
    EXPECT_EQ(check_loop(fmt::format(fmt::runtime(loop), 0x20000)).verdict, Verdict::kCorrect) << loop;
    EXPECT_NE(check_loop(fmt::format(fmt::runtime(loop), 0x20001)).find(Rule::kSaveOverwritten), nullptr)
        << loop;
  }
}

TEST(Loops, LongLoopsMayBeNested) {
  const auto with_rows = [](int rows) {
    return check_loop(
               fmt::format(
                   "mov r8, rsp; mov r9d, {}; 2: xor eax, eax; 1: mov [r8+rax*8], rdx; inc eax; cmp eax, 128;"
                   "jne 1b; add r8, 1024; dec r9d; jnz 2b",
                   rows))
        .verdict;
  };
  EXPECT_EQ(with_rows(1024), Verdict::kCorrect);
  EXPECT_EQ(with_rows(1025), Verdict::kWrong);
}

TEST(Loops, ARoundThatDiffersFromTheOthersIsNotPassedOver) {
  const FunctionReport function = check_loop(
      "xor eax, eax; 1: mov [rsp+rax*8], rdx; cmp eax, 77777; jne 2f; mov [rsp+rax*8+0x100000-77777*8], rdx;"
      "2: inc eax; cmp eax, 100000; jne 1b");
  EXPECT_NE(function.find(Rule::kSaveOverwritten), nullptr);
}

TEST(Loops, AFaultInOneLateRoundIsFound) {
  const auto in_round = [](int round) {
    return check_loop(
               fmt::format(
                   "xor eax, eax; 1: cmp eax, {}; jne 2f; xor esi, esi; 2: inc eax; cmp eax, 100000; jb 1b",
                   round))
        .verdict;
  };
  EXPECT_EQ(in_round(99999), Verdict::kWrong);
  EXPECT_EQ(in_round(100000), Verdict::kCorrect);
}

TEST(Loops, OneThatPassesTheBoundIsInconclusiveAndNamesIt) {
  const FunctionReport function = check_loop(
      "mov eax, 1; mov ecx, 10000000; 1: imul eax, eax, 5; and eax, 0x3ffff; mov [rsp+rax*8], edx; and eax, "
      "0xfff; dec ecx; jnz 1b");
  EXPECT_EQ(function.verdict, Verdict::kInconclusive);
  EXPECT_THAT(function.doubts, ElementsAre(HasSubstr("the bound of 250000 steps")));
}

TEST(Ordering, EachEdgeGoesForwardOrToTheHeadOfALoopAroundIt) {
  for (uint64_t seed = 0; seed < 300; ++seed) {
    const std::vector<uint8_t> randomness = seeded_bytes(seed, 0, 200);
    Choices choices(randomness);
    const uint32_t nodes = 1 + choices.below(40);
    Digraph graph;
    for (uint32_t node = 0; node < nodes; ++node) {
      graph.starts.push_back(static_cast<uint32_t>(graph.edges.size()));
      graph.edges.push_back((node + 1) % nodes);
      for (unsigned more = choices.below(3); more > 0; --more) {
        graph.edges.push_back(choices.below(nodes));
      }
    }
    graph.starts.push_back(static_cast<uint32_t>(graph.edges.size()));
    Ordering ordering;
    order_nodes(graph, std::array{0U}, ordering);
    const auto position_of = [&](uint32_t node) {
      return static_cast<uint32_t>(std::ranges::find(ordering.positions, node, &Ordering::Position::node) -
                                   ordering.positions.begin());
    };
    for (uint32_t node = 0; node < nodes; ++node) {
      const uint32_t from = position_of(node);
      ASSERT_LT(from, ordering.positions.size()) << seed;
      for (uint32_t edge = graph.starts[node]; edge < graph.starts[node + 1]; ++edge) {
        const uint32_t to = position_of(graph.edges[edge]);
        const auto is_closed = [&](const Ordering::Loop& loop) {
          return loop.head == to && loop.contains(from);
        };
        ASSERT_TRUE(to > from || std::ranges::any_of(ordering.loops, is_closed)) << seed;
      }
    }
  }
}

TEST(Loops, ACountedLoopRunsThoughASwitchLiesInside) {
  const auto with_trap_in_round = [](const std::string& round) {
    return result_of_body(R"(xor r8d, r8d; 1: xor r9d, r9d; 2: cmp r9d, edx; jge 3f
        mov eax, [rcx+r9*4]; cmp eax, 1; ja 4f; lea r10, [rip+.Ltable]; jmp [r10+rax*8]; .La: nop; .Lb: nop
        4: inc r9d; jmp 2b
        3: cmp r8d, )" + round +
                              "; jnz 5f; ud2; 5: inc r8d; cmp r8d, 3; jl 1b; push rax; pop rax",
                          ".section .rdata, \"dr\"; .Ltable: .quad .La, .Lb");
  };
  EXPECT_EQ(with_trap_in_round("1"), "correct");
  EXPECT_THAT(with_trap_in_round("3"), testing::StartsWith("wrong stack-moves-in-body"));
}

TEST(Loops, AFunctionThatPassesTheBoundOfStepsIsWrongOnlyWithItsCalleesKnown) {
  // Each round moves the unknown number down by one slot.
  const auto with_callee = [](const std::string& callee) {
    return result_of_assembly(R"(.globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; .seh_endprologue
        call g; xor ebx, ebx; n = 0; .rept 120; mov dword ptr [rsp+16+n], 0; n = n + 4; .endr
        1: n = 0; .rept 119; mov eax, [rsp+20+n]; mov [rsp+16+n], eax; n = n + 4; .endr
        inc dword ptr [rsp+16+n]; .rept 8000; mov eax, edx; .endr; inc rcx; cmp byte ptr [rcx], 0; jnz 1b
        pop rbx; ret; .seh_endproc; g:)" +
                              callee + "; ret");
  };
  EXPECT_EQ(with_callee("xor eax, eax"), "inconclusive");
  EXPECT_THAT(with_callee("mov [rsp+8], rax"), testing::StartsWith("wrong save-in-home-area"));
}

TEST(Loops, OneThatKeepsAPartOfAStackAddressComesToRest) {
  for (const char* part : {"mov eax, eax", "movzx eax, ax", "lea rax, [8*rax]"}) {
    // The callee's home area holds RBX, so the numbers are followed.
    EXPECT_EQ(result_of_assembly(fmt::format(
                  R"(.globl f; .seh_proc f; f: push rbx; .seh_pushreg rbx; .seh_endprologue; call g
                  1: mov eax, edx; cmp byte ptr [rcx], 0; jz 2f; lea rax, [rsp+16]; 2: {}
                  inc rcx; cmp byte ptr [rcx], 1; jnz 1b; pop rbx; ret; .seh_endproc; g: ret)",
                  part)),
              "correct")
        << part;
  }
}

TEST(Loops, AnInnerLoopThatCountsToTheOuterCounterIsRun) {
  const auto from = [](const std::string& start) {
    return result_of_body("xor eax, eax; lea r9, [rsp+" + start + R"(]; 1: xor r8d, r8d
        2: mov [r9], cx; add r9, 2; inc r8d; cmp r8d, eax; jle 2b; inc eax; cmp eax, 4; jl 1b)");
  };
  EXPECT_EQ(from("12"), "correct");
  EXPECT_THAT(from("14"), testing::StartsWith("wrong save-overwritten"));
}

}  // namespace
}  // namespace unspool::test
