// A user's program, written against the headers of this release. program.txt is what it printed with them.
#include <decode/build/builder.h>
#include <decode/image/binary.h>
#include <decode/tables/chain.h>
#include <decode/tables/lint.h>
#include <decode/unwind/function_tables.h>
#include <decode/unwind/stack_walk.h>
#include <emu/check/checker.h>

#include <iostream>

namespace {

using namespace unspool;

/// Each slot holds its own address.
struct Stack : Memory {
  bool read(uint64_t address, uint64_t& value) const override {
    value = address;
    return true;
  }
};

Module build(uint64_t described_size) {
  Builder builder;
  builder.proc_frame("f");
  builder.push_reg(kRbx);
  builder.bytes({0x48, 0x83, 0xec, 0x20});  // sub rsp, 0x20
  builder.allocstack(described_size);
  builder.endprolog();
  builder.bytes({0x31, 0xdb, 0x48, 0x83, 0xc4, 0x20, 0x5b, 0xc3});  // xor ebx, ebx, and the epilog
  builder.endp();
  return std::move(builder).finish().value();
}

void show_tables(const Module& module) {
  const Link link = first_link(module, module.table[0]).value();
  for (const Operation& operation : link.info.operations()) {
    std::cout << describe(operation) << '\n';
  }
  std::cout << encode(to_record(link.info)).size() << " bytes, " << lint_entry(module, 0).size()
            << " lints\n";
  Context context{};
  context.rip = module.image_base + module.table[0].begin + 5;
  context.gpr[kRsp] = 1000;
  const Frame frame = unwind_frame(module, context, Stack()).value();
  std::cout << region_name(frame.region) << ' ' << frame.caller.rip << ' ' << frame.caller.gpr[kRbx] << '\n';
}

}  // namespace

int main() {
  Checker checker;
  for (const uint64_t size : {0x20U, 0x30U}) {
    const Module module = build(size);
    show_tables(module);
    const ModuleReport report = checker.check(module, {.jobs = 1, .functions = {"f"}});
    std::cout << verdict_name(report.functions[0].verdict) << ' ' << report.summary().instructions << '\n';
    for (const Finding& finding : report.functions[0].findings) {
      std::cout << info(finding.rule).name << ' ' << finding.location() << '\n';
    }
  }
  std::cout << read_module(as_bytes("MZ")).has_value() << '\n';
}
