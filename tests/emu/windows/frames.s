# Frames that a compiler would not make. handler.c has their handlers.
.intel_syntax noprefix
.text
.globl read_null, divide_by_zero, break_here, undefined_instruction
read_null:
    xor eax, eax
    mov eax, [rax]
    ret
divide_by_zero:
    xor ecx, ecx
    div ecx
    ret
break_here:
    int3
    ret
undefined_instruction:
    ud2

.globl guarded, guarded_return, guarded_landing, guarded_frame
.seh_proc guarded
    .seh_handler checking_handler, @except, @unwind
guarded:
    sub rsp, 0x28
    .seh_stackalloc 0x28
    .seh_endprologue
    mov [rip+guarded_frame], rsp
    call rcx
guarded_return:
    nop
guarded_landing:
    add rsp, 0x28
    ret
    .seh_handlerdata
    .long 0xda7a
    .text
.seh_endproc

# The example of Microsoft's "x64 exception handling", which also changes the registers that it saves.
.seh_proc sample
sample:
    .byte 0x48
    push rbp
    .seh_pushreg rbp
    sub rsp, 0x40
    .seh_stackalloc 0x40
    lea rbp, [rsp+0x20]
    .seh_setframe rbp, 0x20
    movdqa [rbp], xmm7
    .seh_savexmm xmm7, 0x20
    mov [rbp+0x18], rsi
    .seh_savereg rsi, 0x38
    mov [rsp+0x10], rdi
    .seh_savereg rdi, 0x10
    .seh_endprologue
    sub rsp, 0x60
    xor esi, esi
    xor edi, edi
    pxor xmm7, xmm7
    mov rax, 0
    mov rax, [rax]
    movdqa xmm7, [rbp]
    mov rsi, [rbp+0x18]
    mov rdi, [rbp-0x10]
    lea rsp, [rbp+0x20]
    pop rbp
    ret
.seh_endproc

# Returns RSI, RDI and XMM7 as three digits.
.globl call_sample, sample_landing
.seh_proc call_sample
    .seh_handler sample_handler, @except
call_sample:
    push rsi
    .seh_pushreg rsi
    push rdi
    .seh_pushreg rdi
    sub rsp, 0x38
    .seh_stackalloc 0x38
    movaps [rsp+0x20], xmm7
    .seh_savexmm xmm7, 0x20
    .seh_endprologue
    mov esi, 0x500
    mov edi, 0x60
    mov eax, 7
    movq xmm7, rax
    call sample
    xor esi, esi
sample_landing:
    movq rax, xmm7
    add rax, rsi
    add rax, rdi
    movaps xmm7, [rsp+0x20]
    add rsp, 0x38
    pop rdi
    pop rsi
    ret
.seh_endproc

.globl fault_in_prolog, fault_in_epilog, fault_in_body
.seh_proc fault_in_prolog
    .seh_handler noting_handler, @except
fault_in_prolog:
    push rbx
    .seh_pushreg rbx
    ud2
    .seh_endprologue
    pop rbx
    ret
.seh_endproc

.seh_proc fault_in_epilog
    .seh_handler noting_handler, @except
fault_in_epilog:
    sub rsp, 0x28
    .seh_stackalloc 0x28
    .seh_endprologue
    call rcx
    add rsp, 0x28
    ret
.seh_endproc

.seh_proc fault_in_body
    .seh_handler noting_handler, @except
fault_in_body:
    push rbx
    .seh_pushreg rbx
    .seh_endprologue
    ud2
.seh_endproc

.data
guarded_frame:
    .quad 0
