# f(RCX) runs a guarded fault on a stack of its own, and returns 9 if it is caught. Bit 0 of RCX makes it set the
# TEB's stack bounds, and bit 1 misaligns that stack.
.intel_syntax noprefix
.text
.globl f
.seh_proc f
f:
    push rbp
    .seh_pushreg rbp
    push rsi
    .seh_pushreg rsi
    push rdi
    .seh_pushreg rdi
    mov rbp, rsp
    .seh_setframe rbp, 0
    .seh_endprologue
    mov rsi, gs:[8]
    mov rdi, gs:[16]
    lea rax, [rip+stack]
    lea rdx, [rax+0x40000]
    test cl, 1
    jz .Lswitch
    mov gs:[8], rdx
    mov gs:[16], rax
.Lswitch:
    and ecx, 2
    lea rsp, [rdx+rcx-0x100]
    call body
    mov gs:[8], rsi
    mov gs:[16], rdi
    lea rsp, [rbp]
    pop rdi
    pop rsi
    pop rbp
    ret
.seh_endproc

.seh_proc body
    .seh_handler __C_specific_handler, @except
body:
    sub rsp, 0x28
    .seh_stackalloc 0x28
    .seh_endprologue
.Ltry:
    mov eax, [0]
    nop
.Lend:
    add rsp, 0x28
    ret
.Lcatch:
    mov eax, 9
    jmp .Lend
.seh_handlerdata
    .long 1
    .rva .Ltry, .Lend
    .long 1
    .rva .Lcatch
.text
.seh_endproc

.bss
    .balign 4096
stack:
    .space 0x40000
