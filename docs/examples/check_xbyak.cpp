// Gives unwind tables to code from Xbyak, which emits none:
//   c++ check_xbyak.cpp $(pkg-config --cflags --libs unspool)
#include <unspool.h>
#include <xbyak/xbyak.h>

#include <cstdio>

namespace {

/// For Windows: int sum_of_calls(int (*callback)(int), int count).
struct SumOfCalls : Xbyak::CodeGenerator {
  // The code is only emulated here, so it need not be executable.
  SumOfCalls() : CodeGenerator(Xbyak::DEFAULT_MAX_CODE_SIZE, Xbyak::DontSetProtectRWE) {
    push(rbx);
    push(rsi);
    push(rdi);
    sub(rsp, 0x20);
    mov(rsi, rcx);
    mov(edi, edx);
    xor_(ebx, ebx);
    Xbyak::Label again;
    L(again);
    mov(ecx, edi);
    call(rsi);
    add(ebx, eax);
    dec(edi);
    jg(again);
    mov(eax, ebx);
    add(rsp, 0x20);
    pop(rdi);
    pop(rsi);
    pop(rbx);
    ret();
    align(4);
  }
};

}  // namespace

int main() {
  SumOfCalls jit;
  const auto size = static_cast<uint32_t>(jit.getSize());
  std::printf("no tables: status %d\n", unspool_check_buffer(jit.getCode(), size, nullptr, 0, nullptr));

  const uint32_t entry_point = 0;
  unspool_tables* tables = nullptr;
  int status = unspool_repair_buffer(jit.getCode(), size, &entry_point, 1, size, &tables, nullptr);
  if (status == UNSPOOL_NOTHING_WRONG) {
    jit.db(tables->records, tables->records_size);
    // On Windows, this is where RtlAddFunctionTable gets a copy of the rows, with jit.getCode() as the base.
    status = unspool_check_buffer(jit.getCode(), jit.getSize(), tables->rows, tables->row_count, nullptr);
    std::printf("%zu row: status %d\n", tables->row_count, status);
  }
  unspool_free(tables);
  return status;
}
