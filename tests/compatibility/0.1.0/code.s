# What the baseline and the suppressions are for: a public, a static and a nameless function, all wrong.
.intel_syntax noprefix
.text
.macro wrong name, filler
.seh_proc \name
\name:
    push rbx
    .seh_endprologue
    \filler
    pop rbx
    ret
.seh_endproc
.endm
.globl public
wrong public, cdq
wrong init, cqo
wrong .Lnameless, cwde
