# No path reaches the switch, so its arms, which follow the leaf, are no functions of their own.
# expect: correct
.intel_syntax noprefix
.text
.globl f
f:  xor r9d, r9d
    cmp r9d, 3
    je 1f
    ret
1:  and ecx, 1
    lea r10, [rip + 4f]
    movsxd rax, dword ptr [r10 + rcx * 4]
    add rax, r10
    jmp rax
2:  mov eax, 1
    ret
3:  mov byte ptr [rsp], 0x77
    mov eax, 2
    ret
.section .rdata, "dr"
4:  .long 2b - 4b, 3b - 4b
