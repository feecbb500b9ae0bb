# The first entry ends after the call's nop, and the chained one starts an instruction later.
# expect: not-correct
.intel_syntax noprefix
.text
.globl f
f:  push rbx
    sub rsp, 0x20
    call rcx
    nop
1:  mov eax, eax
2:  add rsp, 0x20
    pop rbx
    ret
3:
.section .xdata, "dr"
.p2align 2
4:  .byte 1, 5, 2, 0, 5, 0x32, 1, 0x30
5:  .byte 0x21, 0, 0, 0
    .rva f, 1b, 4b
.section .pdata, "dr"
    .rva f, 1b, 4b
    .rva 2b, 3b, 5b
