// A routine whose directives have not kept up with its code.
	.intel_syntax noprefix
	.globl mix
	.seh_proc mix
mix:	push rsi
	.seh_pushreg rsi
	push rdi
	sub rsp, 0x28
	.seh_stackalloc 0x20
	.seh_endprologue
	mov rsi, rdx
	mov rdi, rcx
	movsq
	add rsp, 0x28
	pop rdi
	pop rsi
	ret
	.seh_endproc
