#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

constexpr const char* kGasSource = R"(	.text
	.globl	mix
	.seh_proc mix
mix:	pushq	%rbx
	.seh_pushreg %rbx
	pushq	%rdi
	subq	$0x28, %rsp
	.seh_stackalloc 0x20
	movaps	%xmm6, (%rsp)
	.seh_endprologue
	xorps	%xmm6, %xmm6
	movaps	(%rsp), %xmm6
1:	addq	$0x28, %rsp
	popq	%rdi
	popq	%rbx
	vzeroupper	# as the manual says
	ret
	.seh_endproc
)";

constexpr const char* kMasmSource = R"(.code
outer PROC
    push rdi
    sub rsp, 20h
    movaps [rsp+10h], xmm6
    xorps xmm6, xmm6
    call rcx
    movaps xmm6, [rsp+10h]
    add rsp, 20h
    pop rdi
    ret
outer ENDP
END
)";

class Advice : public Cli {
 protected:
  std::string fix_of(const std::string& arguments) const {
    return json_of("unspool check --format json " + arguments)["functions"][0]["findings"][0]["fix"];
  }

  /// One patch must leave nothing to say. Returns the patched source.
  std::string patched(const std::string& name, const std::string& source, const std::string& assembler,
                      const std::string& options = "") const {
    write(name, source);
    const Finished finished = shell("set -e; " + assembler + "; unspool repair a.obj --patch " + options +
                                    " >diff; patch -p0 <diff;" + assembler +
                                    "; unspool check a.obj --fail-on warning,inconclusive");
    EXPECT_EQ(finished.status, 0) << finished.out << finished.err << read(name);
    return read(name);
  }

  std::string patched_intel(const std::string& body) const {
    return patched("a.s", ".intel_syntax noprefix\n.globl f\nf:\n" + body,
                   "x86_64-w64-mingw32-as -g a.s -o a.obj");
  }

  /// What stderr says of a function that no patch is made for.
  std::string omission_of(const std::string& body,
                          const std::string& command = "unspool repair a.obj --patch") const {
    write("a.s", ".intel_syntax noprefix\n.globl f\nf:\n" + body);
    const Finished finished = shell("x86_64-w64-mingw32-as -g a.s -o a.obj; " + command);
    EXPECT_EQ(finished.status, 1);
    EXPECT_EQ(finished.out, "");
    return finished.err;
  }
};

TEST_F(Advice, NamesEachDirectiveAndItsPlace) {
  write("a.S", kGasSource);
  must("x86_64-w64-mingw32-gcc -g -c a.S -o a.obj");
  EXPECT_EQ(fix_of("a.obj"),
            "remove `.seh_stackalloc 0x20`\n"
            "after `push rdi` (line 6), add `.seh_pushreg %rdi`\n"
            "after `sub rsp, 0x28` (line 7), add `.seh_stackalloc 0x28`\n"
            "after `movaps [rsp], xmm6` (line 9), add `.seh_savexmm %xmm6, 0`\n"
            "move `vzeroupper` before `add rsp, 0x28` (line 13)");
  EXPECT_THAT(fix_of("a.obj --syntax masm"), HasSubstr("`.allocstack 28h`"));
}

TEST_F(Advice, GoesByTheMarksOfTheAssembler) {
  write("a.asm", kMasmSource);
  must("llvm-ml-19 -m64 /c /Fo masm.obj a.asm; nasm -f win64 " SOURCE_DIR
       "/tests/cli/windows/realigning.nasm -o nasm.obj");
  EXPECT_THAT(fix_of("masm.obj"),
              testing::AllOf(HasSubstr("`outer PROC FRAME`"), HasSubstr("`sub rsp, 30h`")));
  EXPECT_THAT(fix_of("nasm.obj"), testing::AllOf(HasSubstr("section .pdata"), Not(HasSubstr(".seh_"))));
}

TEST_F(Advice, PatchesGas) {
  const std::string source = patched("a.S", kGasSource, "x86_64-w64-mingw32-gcc -g -c a.S -o a.obj");
  EXPECT_THAT(source, HasSubstr("1:\n\tvzeroupper\t# as the manual says\n\taddq\t$0x28, %rsp\n"));
  EXPECT_EQ(patched("a.S", kGasSource, CLANG_PROGRAM " --target=x86_64-w64-windows-gnu -g -c a.S -o a.obj"),
            source);
}

TEST_F(Advice, PatchesNasmWithAndWithoutLineNumbers) {
  const std::string source = read_text(SOURCE_DIR "/tests/cli/windows/realigning.nasm");
  EXPECT_EQ(patched("a.asm", source, "nasm -g -f win64 a.asm -o a.obj"),
            patched("a.asm", source, "nasm -f win64 a.asm -o a.obj"));
}

TEST_F(Advice, PatchesMasmAndKeepsItsLineEnds) {
  std::string source;
  for (const char letter : std::string(kMasmSource)) {
    source += letter == '\n' ? "\r\n" : std::string(1, letter);
  }
  write("a.asm", source);
  must(
      "llvm-ml-19 -m64 /c /Fo a.obj a.asm; unspool repair a.obj --patch --source ./a.asm | patch --binary "
      "-p0;"
      "llvm-ml-19 -m64 /c /Fo a.obj a.asm; unspool check a.obj --fail-on warning");
  EXPECT_THAT(read("a.asm"), HasSubstr("outer PROC FRAME\r\n    push rdi\r\n    .pushreg rdi\r\n"));
}

TEST_F(Advice, AddsTheSavesThatAreMissing) {
  EXPECT_THAT(
      patched_intel("xorps xmm6, xmm6\nmov ebx, ecx\ntest ecx, ecx\njz 1f\nret\n1: mov eax, ebx\nret"),
      HasSubstr("mov eax, ebx\n\tmov rbx, [rsp+0x10]\n\tmovaps xmm6, [rsp]\n\tadd rsp, 0x18\nret\n"));
  EXPECT_THAT(patched_intel("push rbx\nxor ebx, ebx\ncall rcx\npop rbx\nret\n"), HasSubstr("sub rsp, 0x20"));
}

TEST_F(Advice, ChangesNoCodeThatItCouldHarm) {
  EXPECT_THAT(omission_of("mov rbx, [rsp+40]\nret\n"), HasSubstr("save rbx"));
  EXPECT_THAT(omission_of("push rbx\nmov ebx, ecx\npop rbx\nmov eax, ebx\nret\n"),
              HasSubstr("no one record"));
}

TEST_F(Advice, LosesNothingThatSharesALine) {
  for (const std::string rest : {"; mov rax, rcx", "/* room for\nthe callee */"}) {
    EXPECT_THAT(omission_of(".seh_proc f\nsub rsp, 40\n.seh_stackalloc 16 " + rest +
                            "\n.seh_endprologue\ncall rcx\nadd rsp, 40\nret\n.seh_endproc\n"),
                HasSubstr("a.s:6 has several statements, or a comment"));
  }
  EXPECT_THAT(omission_of("sub rsp, 40\nmov ebx, 1\nadd rsp, 40 /* free\nmov eax, 0 */\nret\n"),
              HasSubstr("a comment"));
  EXPECT_THAT(omission_of("push rbx /* a\nb */\nnop\npop rbx\nret\n"), HasSubstr("inside the comment"));
}

TEST_F(Advice, ChangesNoCodeThatIsShared) {
  for (const std::string body :
       {"mov ebx, 1\n.globl g\ng: mov eax, 1\nret\n", "mov ebx, 1\n1: nop\nret\n.globl g\ng: jmp 1b\n"}) {
    EXPECT_THAT(omission_of(body), HasSubstr("that is left to you"));
    EXPECT_THAT(fix_of("a.obj"), Not(HasSubstr("sub rsp")));
  }
  EXPECT_THAT(
      omission_of(
          "sub rsp, 8\nmov ebx, 1\n1: nop\nadd rsp, 8\nret\n.globl g\ng: sub rsp, 8\nmov ebx, 2\njmp 1b\n"),
      HasSubstr("other code enters it"));
}

TEST_F(Advice, RefusesAStaleObject) {
  for (const std::string change : {"s/40/104/", "s/ebx/esi/"}) {
    EXPECT_THAT(omission_of("sub rsp, 40\nmov ebx, 1\nadd rsp, 40\nret\n",
                            "sed -i " + change + " a.s; unspool repair a.obj --patch"),
                HasSubstr("assemble it again"));
  }
}

TEST_F(Advice, GrowsNoFrameThatMustKeepItsSize) {
  for (const std::string access : {"mov rax, [rsp+rdx*8]", "mov rax, rsp", "lea rax, [rsp+8]"}) {
    EXPECT_THAT(omission_of("sub rsp, 40\nmov ebx, 1\n" + access + "\nadd rsp, 40\nret\n"),
                HasSubstr("stack arguments"));
  }
  EXPECT_THAT(omission_of("sub rsp, 4088\nmov ebx, 1\nadd rsp, 4088\nret\n"), HasSubstr("needs a probe"));
}

TEST_F(Advice, ChangesNoCodeThatHasOtherVariants) {
  EXPECT_THAT(omission_of("mov ebx, 1\n.ifdef FAST\nret\n.endif\nret\n"),
              HasSubstr("conditional assembly at a.s:5"));
  EXPECT_THAT(fix_of("a.obj"), testing::AllOf(HasSubstr("restore rbx"), Not(HasSubstr("sub rsp"))));
  EXPECT_THAT(omission_of("FRAME = 40\nsub rsp, FRAME\nmov ebx, 1\nadd rsp, FRAME\nret\n"),
              HasSubstr("symbolic operand"));
}

TEST_F(Advice, KeepsDirectivesOnTheirSideOfAGuard) {
  EXPECT_THAT(patched_intel(".seh_proc f\nsub rsp, 40\n.if 1\n.seh_stackalloc 16\n.endif\n.seh_endprologue\n"
                            "call rcx\nadd rsp, 40\nret\n.seh_endproc\n"),
              HasSubstr(".if 1\n\t.seh_stackalloc 0x28\n.endif"));
  EXPECT_THAT(patched_intel("push rbx\nnop\n.if 0\npop rbx\nret\n.else\npop rbx\nret\n.endif\n"),
              HasSubstr(".endif\n\t.seh_endproc"));
}

TEST_F(Advice, TakesNoNameForAConditional) {
  patched("a.asm", ".code\nifft PROC\nmov ebx, 1\nret\nifft ENDP\nEND\n",
          "llvm-ml-19 -m64 /c /Fo a.obj a.asm");
}

TEST_F(Advice, PatchesOnlyInTheSyntaxOfTheSource) {
  EXPECT_THAT(omission_of("push rbx\nnop\npop rbx\nret\n", "unspool repair a.obj --patch --syntax nasm"),
              testing::AllOf(HasSubstr("--syntax"), HasSubstr("unspool repair a.obj -o OUT")));
}

TEST_F(Advice, PointsToTablesOnlyWhereTheyHelp) {
  EXPECT_THAT(omission_of("mov rbx, [rsp+40]\nret\n"), Not(HasSubstr("-o OUT")));
}

TEST_F(Advice, TakesAPrefixForNoMacro) {
  EXPECT_THAT(patched_intel("push rbx\nnop\npop rbx\nrep ret\n"), HasSubstr("rep ret\n\t.seh_endproc"));
}

TEST_F(Advice, PartsNoPrefixFromItsInstruction) {
  EXPECT_THAT(omission_of("push rbx\nnop\npop rbx\nlock\ninc dword ptr [rax]\nret\n"),
              HasSubstr("`lock inc"));
}

TEST_F(Advice, ClearsAnEpilogThatFollowsACall) {
  const std::string start = "push rbx\nsub rsp, 32\ncall ext\nadd rsp, 32\n";
  EXPECT_THAT(patched_intel(start + "vzeroupper\npop rbx\nret\n"), HasSubstr("vzeroupper\nadd rsp"));
  EXPECT_THAT(patched_intel(start + "pop rbx\nmov eax, 1\nret\n"), HasSubstr("mov eax, 1\nadd rsp"));
}

TEST_F(Advice, ListsWhatComesFromMacros) {
  EXPECT_THAT(
      omission_of(".macro enter_frame\npush rbx\npush rsi\n.endm\nenter_frame\nnop\npop rsi\npop rbx\nret\n"),
      HasSubstr("`push rbx` comes from a macro"));
}

TEST_F(Advice, FindingsHaveTheirLinesInEveryReport) {
  write("src/a.S", kGasSource);
  must("mkdir .git out; cd out; x86_64-w64-mingw32-gcc -g -c ../src/a.S -o a.obj");
  EXPECT_THAT(shell("unspool check out/a.obj").out, testing::StartsWith("src/a.S:7: mix+0x2: error"));
  EXPECT_THAT(shell("unspool explain out/a.obj").out, HasSubstr("7 | subq $0x28, %rsp"));
  EXPECT_THAT(shell("unspool check out/a.obj --format html").out, HasSubstr("src/a.S:7: subq"));
  const nlohmann::json place =
      json_of("cd out; unspool check a.obj --format sarif")["runs"][0]["results"][0]["locations"][0]
                                                           ["physicalLocation"];
  EXPECT_EQ(place["artifactLocation"]["uri"], "src/a.S");
  EXPECT_EQ(place["region"]["startLine"], 7);
}

TEST_F(Advice, LinesComeFromDwarfCodeViewAndPdb) {
  write("a.c",
        "int g(int x) { return x; }\nint f(void) {\n  __asm__ volatile(\"push %rax; pop %rax\");\n  return "
        "g(1);\n}\n");
  const std::string msvc =
      CLANG_PROGRAM " --target=x86_64-pc-windows-msvc -g -gcodeview -ffunction-sections -c a.c -o a.obj";
  const std::string gcc = "x86_64-w64-mingw32-gcc -O1 -ffunction-sections a.c -o out ";
  // GCC has no stabs since version 13, but its assembler has.
  const std::string stabs =
      R"(printf '.globl f\n\nf: push %%rax; pop %%rax\nret\n' >a.s; sed -i '1i # 1 "a.c"' a.s; x86_64-w64-mingw32-as --gstabs a.s -o out)";
  for (const std::string& build :
       {gcc + "-c -gdwarf-2", gcc + "-c -gdwarf-4", gcc + "-c -gdwarf-5", gcc + "-g -shared", stabs,
        msvc + "; cp a.obj out",
        msvc + "; lld-link-19 /dll /noentry /debug /opt:noref a.obj; cp a.dll out"}) {
    must("rm -f out; " + build + "; [ ! -e out.exe ] || mv out.exe out");
    EXPECT_EQ(
        json_of("unspool check out --function f --format json")["functions"][0]["findings"][0]["source"],
        nlohmann::json({{"file", "a.c"}, {"line", 3}}))
        << build;
  }
}

TEST_F(Advice, DamagedLinesChangeNoVerdict) {
  write("a.S", kGasSource);
  must(
      "x86_64-w64-mingw32-gcc -g -c a.S -o a.obj; x86_64-w64-mingw32-objcopy --dump-section "
      ".debug_line=lines a.obj same.obj");
  const std::string object = read("a.obj");
  const std::string lines = read("lines");
  const size_t start = object.find(lines);
  ASSERT_NE(start, std::string::npos);
  for (size_t offset = 0; offset < lines.size(); ++offset) {
    write("damaged/" + std::to_string(offset),
          std::string(object).replace(start + offset, 1, offset % 2 == 0 ? "\xff" : "\x7f"));
  }
  const nlohmann::json summary = json_of("unspool check damaged --format json")["summary"];
  EXPECT_EQ(summary["wrong"], lines.size());
  EXPECT_EQ(summary["functions"], lines.size());
}

TEST_F(Advice, QuotesOnlySourceFilesAndOnlyAsText) {
  write("notes.txt", "private words\n");
  write("b.s", "nop \x1b[31m</script>\n");
  for (const std::string file : {"notes.txt", "b.s"}) {
    assemble("a.obj", ".file 1 \"" + file + "\"; .globl f\nf: .loc 1 1; push rbx; nop; pop rbx; ret");
    const std::string text = shell("unspool check a.obj").out;
    EXPECT_THAT(text, testing::StartsWith(file + ":1:"));
    EXPECT_THAT(text, testing::AllOf(Not(HasSubstr("private")), Not(HasSubstr("\x1b"))));
    EXPECT_THAT(shell("unspool check a.obj --format html").out, Not(HasSubstr("m</script>")));
  }
}

}  // namespace
}  // namespace unspool::test
