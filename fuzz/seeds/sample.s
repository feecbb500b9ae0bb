# The source of the binary seeds. It has what the readers look for: exports, imports, every kind of
# relocation, COMDAT and long section names, a weak symbol, and a load configuration with a guard table.
.intel_syntax noprefix
.text
.globl exported
.def exported; .scl 2; .type 32; .endef
.seh_proc exported
exported:
    push rbx
    .seh_pushreg rbx
    sub rsp, 0x20
    .seh_stackalloc 0x20
    .seh_endprologue
    call [rip+__imp_GetLastError]
    call folded_function_with_a_long_name
    cmp dword ptr [rip+pointers], 1
    call optional
    add rsp, 0x20
    pop rbx
    ret
.seh_endproc

.weak optional
optional:
.def local_leaf; .scl 3; .type 32; .endef
local_leaf:
    ret

.section .text$folded_function_with_a_long_name, "xr"
.linkonce discard
.globl folded_function_with_a_long_name
.seh_proc folded_function_with_a_long_name
folded_function_with_a_long_name:
    .seh_endprologue
    ret
.seh_endproc

.section .rdata, "dr"
pointers:
    .quad local_leaf
    .secrel32 pointers
guard_table:
    .rva local_leaf
    .balign 8
.globl _load_config_used
_load_config_used:
    .long 0xd0, 0, 0, 0, 1
    .skip 0x6c
    .quad guard_table, 1
    .skip 0x40

.bss
    .skip 64
