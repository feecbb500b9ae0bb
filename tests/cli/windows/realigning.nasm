; Calls back from a realigned stack, with no tables, as a codec's routine would.
section .text
global call_realigned
call_realigned:
    push rbp
    mov rbp, rsp
    push rbx
    and rsp, -32
    sub rsp, 0x40
    movaps [rsp+0x20], xmm6
    xorps xmm6, xmm6
    xor ebx, ebx
    mov [rsp], rbx
    call rcx
    movaps xmm6, [rsp+0x20]
    lea rsp, [rbp-8]
    pop rbx
    pop rbp
    ret
