# A DLL that is the same on every machine: 240 right functions of several shapes, and two faults of kinds that
# MinGW's own DLLs have.
.intel_syntax noprefix
.text

.macro work count
.rept \count
    add rax, [rcx + 8]
    imul rax, rdx
.endr
.endm

.macro shapes number, size
.globl pushes\number
.p2align 4
.seh_proc pushes\number
pushes\number:
    push rbx; .seh_pushreg rbx
    push rsi; .seh_pushreg rsi
    sub rsp, \size + 8; .seh_stackalloc \size + 8
    .seh_endprologue
    mov rbx, rcx
    mov esi, edx
1:  mov rcx, rbx
    call saves\number
    dec esi
    jnz 1b
    add rsp, \size + 8
    pop rsi
    pop rbx
    ret
.seh_endproc

.p2align 4
.seh_proc saves\number
saves\number:
    sub rsp, \size + 24; .seh_stackalloc \size + 24
    movaps [rsp + \size], xmm6; .seh_savexmm xmm6, \size
    .seh_endprologue
    xorps xmm6, xmm6
    work 4
    call framed\number
    movaps xmm6, [rsp + \size]
    add rsp, \size + 24
    ret
.seh_endproc

.p2align 4
.seh_proc framed\number
framed\number:
    push rbp; .seh_pushreg rbp
    mov rbp, rsp; .seh_setframe rbp, 0
    .seh_endprologue
    test edx, edx
    jz 1f
    work 2
1:  pop rbp
    ret
.seh_endproc
.endm

.altmacro
.set number, 0
.rept 80
    shapes %number, %(32 + 16 * number)
    .set number, number + 1
.endr
.noaltmacro

# The first fault: its last jump, to a part with an entry of its own, reads as a tail call.
.globl hot
.p2align 4
.seh_proc hot
hot:
    push rbx; .seh_pushreg rbx
    sub rsp, 0x20; .seh_stackalloc 0x20
    .seh_endprologue
    mov rbx, rcx
    work 60
    call pushes_without_entry
    test eax, eax
    jnz 1f
    add rsp, 0x20
    pop rbx
    ret
1:  mov ebx, 1
    {disp32} jmp hot.cold
.seh_endproc

# The second fault.
.p2align 4
pushes_without_entry:
    push rcx
    mov eax, [rcx]
    pop rcx
    ret

.p2align 4
.seh_proc hot.cold
hot.cold:
    .seh_stackalloc 0x28
    .seh_savereg rbx, 0x20
    .seh_endprologue
    mov [rbx], eax
    ud2
.seh_endproc

.data
    .quad hot
.section .rdata, "dr"
    .asciz "sample"
