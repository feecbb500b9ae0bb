#include <fmt/format.h>

#include "tests/cli/cli_fixture.h"

namespace unspool::test {
namespace {

class Inputs : public Cli {
 protected:
  std::vector<std::string> files_in(const std::string& arguments, const char* list = "functions") const {
    std::vector<std::string> files;
    const nlohmann::json report = json_of("unspool check --format json " + arguments);
    for (const nlohmann::json& item : report[list]) {
      files.push_back(item["file"]);
    }
    return files;
  }

  /// The caps on processor time and memory are what make it a refusal, and not a slow failure.
  void expect_quick_refusal(const std::string& file, const std::string& cause) const {
    const bool can_cap = status_of("ulimit -v 400000; unspool --version") == 0;
    const Finished finished =
        shell(fmt::format("{} unspool check {}", can_cap ? "ulimit -v 400000 -t 2;" : "", file));
    EXPECT_EQ(finished.status, 2) << file;
    EXPECT_THAT(finished.err, HasSubstr(cause)) << file;
  }

  /// The header of a tar's member, whatever follows it.
  void write_tar_header(const std::string& name, const std::string& size) const {
    must(fmt::format("truncate -s {} big.dll; tar cf - big.dll | head -c 512 >{}; rm big.dll", size, name));
  }

  /// A zip whose members all have the one content, and the size that is stated.
  void write_zip(const std::string& name, const std::string& content, uint32_t stated_size,
                 uint16_t members) const {
    must("zip -qX one.zip " + content);
    std::string zip = read("one.zip");
    const size_t directory = zip.rfind("PK\1\2");
    const size_t end = zip.rfind("PK\5\6");
    const auto put = [](std::string& text, size_t offset, auto value) {
      std::memcpy(&text[offset], &value, sizeof(value));
    };
    put(zip, 22, stated_size);
    put(zip, directory + 24, stated_size);
    std::string result = zip.substr(0, directory);
    std::string entries;
    for (uint16_t member = 0; member < members; ++member) {
      std::string entry = zip.substr(directory, end - directory);
      put(entry, 42, static_cast<uint32_t>(member * directory));
      entries += entry;
      result += member != 0 ? zip.substr(0, directory) : "";
    }
    std::string last = zip.substr(end);
    put(last, 8, std::array{members, members});
    put(last, 12, std::array{static_cast<uint32_t>(entries.size()), static_cast<uint32_t>(result.size())});
    write(name, result + entries + last);
    must("rm one.zip");
  }
};

TEST_F(Inputs, PackagesAreReadWhateverTheyAreCalled) {
  assemble("a.obj", "f: ret");
  must(
      "mkdir p; x86_64-w64-mingw32-ar rc p/l.a a.obj; cp bad.case 'p/\xc3\xa9.case'; echo hi >p/notes; "
      "zip -q a.whl p/*; tar cf a.tar p/l.a; gzip -k a.tar bad.case; xz -k a.tar; zip -q a.nupkg a.tar.xz");
  EXPECT_THAT(files_in("a.whl"), ElementsAre("a.whl(p/l.a(a.obj))", "a.whl(p/\xc3\xa9.case)"));
  EXPECT_THAT(files_in("a.tar a.tar.gz bad.case.gz a.nupkg"),
              ElementsAre("a.tar(p/l.a(a.obj))", "a.tar.gz(p/l.a(a.obj))", "bad.case.gz",
                          "a.nupkg(a.tar.xz(p/l.a(a.obj)))"));
  EXPECT_EQ(status_of("cat a.whl | unspool check -"), 1);
  EXPECT_THAT(shell("unspool explain a.whl --function f").out, HasSubstr("a.whl(p/l.a(a.obj)): f at"));
  must("zip -q none.zip p/notes");
  expect_refusal("unspool check none.zip", "an archive with no Windows binary");
  expect_refusal("unspool repair a.whl -o b.whl", "an archive is not rewritten");
}

TEST_F(Inputs, OneBadMemberCostsNoOtherAndNamesStayText) {
  must(
      "printf MZ >cut.dll; cp bad.case z.case; zip -q0 a.zip cut.dll good.case z.case; "
      "sed -i '0,/^proc/s//prod/' a.zip");
  EXPECT_THAT(files_in("a.zip", "errors"), ElementsAre("a.zip(cut.dll)", "a.zip(good.case)"));
  EXPECT_THAT(files_in("a.zip"), ElementsAre("a.zip(z.case)"));
  must("mkdir in; tar cPf in/a.tar --transform $'s|^|../\\e[2J|' bad.case; head -c 100 a.zip >cut.zip");
  EXPECT_THAT(shell("cd in; unspool check a.tar; ls -A ..").out,
              testing::StartsWith("a.tar(../\\x1b[2Jbad.case): f"));
  expect_refusal("unspool check cut.zip", "truncated");
}

TEST_F(Inputs, NothingThatIsNamedAsABinaryGoesUnmentioned) {
  must(
      "mkdir d; cp good.case d; echo 'version https://git-lfs' >d/lfs.dll; echo hi >d/notes; zip -q a.zip "
      "d/*");
  EXPECT_THAT(files_in("a.zip", "skipped"), ElementsAre("a.zip(d/lfs.dll)"));
  EXPECT_EQ(status_of("unspool check a.zip d"), 0);
  expect_refusal("unspool check a.zip --fail-on skipped", "lfs.dll");
  expect_refusal("unspool check d --fail-on skipped", "lfs.dll");
  must(
      "tar cf 1.tar good.case; tar cf 2.tar bad.case; cat 1.tar 2.tar >joined.tar; zip -q b.zip bad.case; "
      "(echo '#!/usr/bin/env python3'; cat b.zip) >app.pyz");
  EXPECT_EQ(status_of("unspool check joined.tar"), 1);
  EXPECT_EQ(status_of("unspool check app.pyz"), 1);
}

TEST_F(Inputs, DataThatShrinksWellAndAnEmptyZipAreNoErrors) {
  must(
      R"(mkdir d; truncate -s 90M zeros.npy; zip -q1 d/a.whl zeros.npy good.case; printf 'PK\5\6' >d/e.zip; truncate -s 22 d/e.zip)");
  EXPECT_THAT(must("unspool check d"), HasSubstr("1 correct"));
}

TEST_F(Inputs, AnArchiveThatUnpacksTo100GbIsRefusedAtOnce) {
  // Gzip files may be joined, so these are whole and valid: 1,600 times 64 MiB of zeros.
  must("head -c 64M /dev/zero | gzip >zeros.gz; printf MZ | gzip >start.gz");
  const std::string zeros = "$(yes zeros.gz | head -n 1600)";
  write_tar_header("header", "100G");
  must("gzip header; cat header.gz " + zeros + " >a.tar.gz");
  expect_quick_refusal("a.tar.gz", "a.tar.gz(big.dll): too large: an archive may unpack to at most 16 GiB");
  write_tar_header("header", "1G");
  must("gzip -f header; cat header.gz " + zeros + " >a.tar.gz");
  expect_quick_refusal("a.tar.gz", "64 MiB and 100 times its own size");
  must("cat start.gz " + zeros + " >a.tar.gz");
  expect_quick_refusal("a.tar.gz", "64 MiB and 100 times its own size");
  must("truncate -s 100G big.dll; tar cSf sparse.tar big.dll; rm big.dll");
  expect_quick_refusal("sparse.tar", "at most 16 GiB");
  must("printf MZ >big.dll; truncate -s 1M big.dll");
  write_zip("many.zip", "big.dll", 50 << 20, 2048);
  expect_quick_refusal("many.zip", "many.zip: too large");
  write_zip("liar.zip", "big.dll", 5000, 1);
  expect_quick_refusal("liar.zip", "longer than the archive says");
  // Other members may make the size of the whole look harmless.
  must("truncate -s 100M big.dll; head -c 2M /dev/urandom >noise; zip -q padded.zip noise big.dll");
  expect_quick_refusal("padded.zip", "padded.zip(big.dll): too large");
}

TEST_F(Inputs, NestingAndTheNumberOfMembersAreBounded) {
  must("zip -q 1.zip bad.case; zip -q 2.zip 1.zip; zip -q 3.zip 2.zip; zip -q 4.zip 3.zip");
  EXPECT_EQ(status_of("unspool check 3.zip"), 1);
  expect_refusal("unspool check 4.zip", "too deep: archives may be nested 3 deep");
  must(": >e; tar cf - e | head -c 512 >h; for i in $(seq 18); do cat h h >hh; mv hh h; done");
  expect_refusal("unspool check h", "at most 250000 members");
}

TEST_F(Inputs, BsdLibrariesAreCheckedAndRepaired) {
  assemble("a-rather-long-name.obj", ".globl f\nf: push rbx; pop rbx; ret");
  assemble("b.obj", ".globl g\ng: ret");
  must("llvm-ar-19 --format=bsd rcs l.a a-rather-long-name.obj b.obj");
  EXPECT_THAT(files_in("l.a"), ElementsAre("l.a(a-rather-long-name.obj)", "l.a(b.obj)"));
  must("unspool repair l.a -o fixed.a; unspool check fixed.a");
  EXPECT_THAT(must("llvm-nm-19 --print-armap fixed.a"),
              HasSubstr("f in a-rather-long-name.obj\ng in b.obj\n"));
}

TEST_F(Inputs, LinkedFoldersAreSearchedOnce) {
  must(
      "mkdir -p d/real other; cp good.case d/real; cp bad.case other; cd d; "
      "ln -s real alias; ln -s ../other out; ln -s .. real/up; ln -s nowhere broken");
  EXPECT_THAT(files_in("d"), ElementsAre("d/real/good.case", "d/out/bad.case"));
  EXPECT_THAT(files_in("d", "skipped"), testing::UnorderedElementsAre("d/alias", "d/broken", "d/real/up"));
  EXPECT_EQ(status_of("unspool replay d"), 0);
}

TEST_F(Inputs, AJitsBufferAndStandardInputAreChecked) {
  must(
      R"(printf '\x53\x31\xdb\x5b\xc3\0\0\0\1\1\1\0\1\x30\0\0' >code; printf '\0\0\0\0\5\0\0\0\x08\0\0\0' >rows)");
  EXPECT_THAT(must("unspool check --raw code --table rows"), HasSubstr("1 correct"));
  EXPECT_THAT(must("cat code | unspool dump --raw - --table rows"), HasSubstr("PUSH_NONVOL rbx"));
  EXPECT_THAT(shell("unspool check --raw code").out, testing::StartsWith("code: 0x1 (in 0x0): error:"));
  expect_refusal("unspool check --raw code --table code", "a RUNTIME_FUNCTION has 12 bytes");
  expect_refusal("unspool check --raw - --table - <code", "cannot hold both");
  expect_refusal("unspool check - </dev/null", "the file is empty");
  must("cat bad.case | unspool repair - -o fixed.case; unspool check - <fixed.case");
}

TEST_F(Inputs, ALimitThatIsHitIsNamed) {
  assemble("a.obj",
           ".seh_proc f\nf: .seh_endprologue\ncmp ecx, 70000; jae 1f; mov ecx, ecx; lea rdx, [rip+2f]\n"
           "movsxd rax, [rdx+4*rcx]; add rax, rdx; jmp rax\n1: ret\n3: push rbx; pop rbx; ret\n.seh_endproc\n"
           ".section .rdata,\"dr\"\n2: .rept 69999; .long 1b-2b; .endr; .long 3b-2b");
  EXPECT_THAT(shell("unspool check a.obj").out, HasSubstr("passes the bound of 65536 switch arms"));
  if (status_of("ulimit -v 1500000; unspool --version") == 0) {
    const Finished finished =
        shell("truncate -s 3G big.dll; ulimit -v 1500000; unspool check big.dll good.case");
    EXPECT_THAT(
        finished.err,
        HasSubstr("big.dll: out of memory: its 3072 MiB do not fit under the memory cap of 1464 MiB"));
    EXPECT_THAT(finished.out, HasSubstr("1 correct"));
  }
}

}  // namespace
}  // namespace unspool::test
