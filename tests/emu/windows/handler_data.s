# Functions that differ in one field of their handler data. Each returns 1 if its own handler catches.
# try_NAME calls NAME, and returns 2 if the exception gets out.
.intel_syntax noprefix
.text

calm:
    ret
fault:
    mov eax, [0]
    ret

.macro export name
    .text
    .globl \name
    .def \name; .scl 2; .type 32; .endef
.endm

.macro start name, handler, flags:vararg
    export \name
    .seh_proc \name
\name:
    .seh_handler \handler, \flags
    sub rsp, 0x38
    .seh_stackalloc 0x38
    .seh_endprologue
.endm

.macro scope name, callee=fault, rows="1b, 3b, 5b", count=1, flags=@except, handler=__C_specific_handler
    start \name, \handler, \flags
    xor edx, edx
1:  call \callee
2:  nop
3:  mov eax, [rdx]
4:  add rsp, 0x38
    ret
5:  mov eax, 0x0b0f  # Its second byte starts a ud2.
    mov eax, 1
    jmp 4b
6:  mov eax, 3
    jmp 4b
    .seh_handlerdata
    .long \count
    scope_rows \rows
    .text
    .seh_endproc
    try \name
.endm

.macro scope_rows begin, end, target, more:vararg
    .rva \begin, \end
    .long 1
    .rva \target
    .ifnb \more
    scope_rows \more
    .endif
.endm

.macro try name
    start try_\name, __C_specific_handler, @except
1:  call \name
    nop
2:  add rsp, 0x38
    ret
3:  mov eax, 2
    jmp 2b
    .seh_handlerdata
    .long 1
    scope_rows 1b, 2b, 3b
    .text
    .seh_endproc
.endm

scope scope_right
scope scope_right_for_load, callee=calm
scope scope_ends_at_call, rows="1b, 2b, 5b"
scope scope_splits_load, callee=calm, rows="1b, 3b+1, 5b"
scope scope_outside, rows="calm, fault, 5b"
scope scope_outer_first, count=2, rows="1b, 4b, 6b, 1b, 3b, 5b"
scope scope_disabled, flags=@unwind
scope scope_pad_in_instruction, rows="1b, 3b, 5b+1"
scope handler_in_data, handler=not_code

# The record's prolog ends at label 1, or else at label 2.
.macro prolog name, is_long
    export \name
    .seh_proc \name
\name:
    .seh_handler __C_specific_handler, @except
    sub rsp, 0x38
    .seh_stackalloc 0x38
    .if !\is_long
    .seh_endprologue
    .endif
1:  call fault
    nop
    .if \is_long
    .seh_endprologue
    .endif
2:  mov eax, 1
    add rsp, 0x38
    ret
    .seh_handlerdata
    .long 1
    scope_rows 1b, 2b, 2b
    .text
    .seh_endproc
    try \name
.endm

prolog prolog_right, 0
prolog prolog_covers_call, 1

# A chained part allocates `more`. The filter reads its answer from the frame that it is given.
.macro chained name, more
    export \name
\name:
    sub rsp, 0x38
    mov dword ptr [rsp+0x28], 1
1:  call calm
    sub rsp, \more
2:  mov dword ptr [rsp+0x18+\more], 0
    call fault
    nop
3:  mov eax, 1
    add rsp, 0x38+\more
    ret
4:  mov eax, [rdx+0x28]
    ret
    .section .rdata, "dr"
    .balign 4
5:  .byte 9, 4, 1, 0, 4, 0x62, 0, 0
    .rva __C_specific_handler
    .long 1
    .rva 2b, 3b, 4b, 3b
    .if \more
6:  .byte 0x21, 0, 1, 0, 0, 2*\more-14, 0, 0
    .else
6:  .byte 0x21, 0, 0, 0
    .endif
    .rva \name, 2b, 5b
    .section .pdata
    .rva \name, 2b, 5b, 2b, 4b, 6b
    try \name
.endm

chained chained_right, 0
chained chained_moves_frame, 0x10

# MinGW has no /GS handler. This one finds the cookie as Microsoft's does, and declines where that ends the process.
    export __GSHandlerCheck_SEH
__GSHandlerCheck_SEH:
    mov r10, [r9+0x38]
    imul eax, [r10], 16
    mov eax, [r10+rax+4]
    and eax, -8
    mov rax, [rdx+rax]
    xor rax, rdx
    cmp rax, [rip+cookie]
    jne 1f
    jmp __C_specific_handler
1:  mov eax, 1
    ret

.macro gs name, offset
    start \name, __GSHandlerCheck_SEH, @except, @unwind
    mov rax, [rip+cookie]
    xor rax, rsp
    mov [rsp+0x28], rax
1:  call fault
    nop
2:  mov eax, 1
    add rsp, 0x38
    ret
    .seh_handlerdata
    .long 1
    scope_rows 1b, 2b, 2b
    .long \offset+3
    .text
    .seh_endproc
    try \name
.endm

gs gs_right, 0x28
gs gs_cookie_elsewhere, 0x20

# The call sites are rows of a start, a length, a landing pad and an action.
.macro lsda name, rows="1b-0b, 2b-1b, 4b-0b, 1", flags="@except, @unwind", encoding=1
    .text
0:
    start \name, __gxx_personality_seh0, \flags
1:  call throw_int
2:  nop
3:  add rsp, 0x38
    ret
4:  mov [rsp+0x20], edx  # Which catch was chosen.
    mov rcx, rax
    call __cxa_begin_catch
    call __cxa_end_catch
5:  mov eax, [rsp+0x20]
    jmp 3b
    .seh_handlerdata
    .byte 0xff, 0x9b
    .uleb128 9f-6f
6:  .byte \encoding
    .uleb128 8f-7f
7:  .uleb128 \rows
8:  .byte 1, 0
    .long 0
9:  .balign 4
    .text
    .seh_endproc
    try \name
.endm

lsda lsda_right
lsda lsda_splits_call, rows="1b-0b, 2b-1b-1, 4b-0b, 1"
lsda lsda_unsorted, rows="4b-0b, 5b-4b, 0, 0, 1b-0b, 2b-1b, 4b-0b, 1"
lsda lsda_unreadable, encoding=0x0f
lsda lsda_disabled, flags=@except
lsda lsda_no_such_action, rows="1b-0b, 2b-1b, 4b-0b, 0x4000000"

# A catch (...) that also takes faults.
.macro fh3 name, state=0, help=0x28
    start \name, __CxxFrameHandler3, @except, @unwind
    mov qword ptr [rsp+0x28], -2
1:  call fault
    nop
2:  mov eax, 1
    add rsp, 0x38
    ret
    .seh_handlerdata
    .rva 4f
    .text
    .seh_endproc
    .seh_proc \name\()_catch
\name\()_catch:
    mov [rsp+0x10], rdx
    sub rsp, 0x28
    .seh_stackalloc 0x28
    .seh_endprologue
    lea rax, [rip+2b]
    add rsp, 0x28
    ret
    .seh_endproc
    .section .rdata, "dr"
4:  .long 0x19930522, 2
    .rva 5f
    .long 1
    .rva 6f
    .long 2
    .rva 8f
    .long \help, 0, 0
5:  .long -1, 0, -1, 0
6:  .long 0, 0, 1, 1
    .rva 7f
7:  .long 0x40, 0, 0
    .rva \name\()_catch
    .long 0x38
8:  .rva 1b
    .long \state
    .rva 2b
    .long -1
    try \name
.endm

fh3 fh3_right
fh3 fh3_no_such_state, state=-5
fh3 fh3_state_on_return_address, help=0x38

# The same in the format of __CxxFrameHandler4, whose small numbers are doubled.
.macro fh4 name, state=0, continuation=2b, flags="@except, @unwind"
    start \name, __CxxFrameHandler4, \flags
1:  call fault
    nop
2:  mov eax, 1
3:  add rsp, 0x38
    ret
9:  mov eax, 0x0b0f
    jmp 3b
    .seh_handlerdata
    .rva 4f
    .text
    .seh_endproc
\name\()_catch:
    xor eax, eax
    ret
    .section .rdata, "dr"
4:  .byte 0x18
    .rva 5f, 6f, 8f
5:  .byte 4, 8, 16
6:  .byte 2, 0, 0, 2
    .rva 7f
7:  .byte 2, 0x11, 0x80
    .rva \name\()_catch
    .byte 2*(\continuation-\name)
8:  .byte 4, 2*(1b-\name), 2*(\state+1), 2*(2b-1b), 0
    try \name
.endm

fh4 fh4_right
fh4 fh4_no_such_state, state=7
fh4 fh4_continues_in_instruction, continuation=9b+1
fh4 fh4_disabled, flags=@unwind

.section .rdata, "dr"
not_code:
    mov eax, 1
    ret
cookie:
    .quad 0x2b992ddfa232
