# Functions that differ in one field of their handler data. Each returns 1 if its own handler catches.
# try_NAME calls NAME, and returns 2 if the exception gets out.
.intel_syntax noprefix
.text

calm:
    ret
fault:
    mov eax, [0]
    ret

.macro start name, handler, flags:vararg
    .text
    .globl \name
    .def \name; .scl 2; .type 32; .endef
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
scope scope_endless, count=0x7000000, rows="3b, 4b, 5b"
scope handler_in_data, handler=not_code

# The call sites are rows of a start, a length, a landing pad and an action.
.macro lsda name, rows="1b-0b, 2b-1b, 4b-0b, 1", flags="@except, @unwind"
    .text
0:
    start \name, __gxx_personality_seh0, \flags
1:  call throw_int
2:  nop
3:  add rsp, 0x38
    ret
4:  mov rcx, rax
    call __cxa_begin_catch
    call __cxa_end_catch
5:  mov eax, 1
    jmp 3b
    .seh_handlerdata
    .byte 0xff, 0x9b
    .uleb128 9f-6f
6:  .byte 1
    .uleb128 8f-7f
7:  .uleb128 \rows
8:  .byte 1, 0
    .long 0
9:  .balign 4
    .text
    .seh_endproc
.endm

lsda lsda_right
lsda lsda_splits_call, rows="1b-0b, 2b-1b-1, 4b-0b, 1"
lsda lsda_unsorted, rows="4b-0b, 5b-4b, 0, 0, 1b-0b, 2b-1b, 4b-0b, 1"
lsda lsda_disabled, flags=@unwind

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
.endm

fh3 fh3_right
fh3 fh3_no_such_state, state=-5
fh3 fh3_state_on_return_address, help=0x38

.irp name, scope_right, scope_right_for_load, scope_ends_at_call, scope_splits_load, scope_outside
    try \name
.endr
.irp name, scope_outer_first, scope_disabled, scope_pad_in_instruction, scope_endless, handler_in_data
    try \name
.endr
.irp name, lsda_right, lsda_splits_call, lsda_unsorted, lsda_disabled
    try \name
.endr
.irp name, fh3_right, fh3_no_such_state, fh3_state_on_return_address
    try \name
.endr

.section .rdata, "dr"
not_code:
    mov eax, 1
    ret
