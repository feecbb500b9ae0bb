// What each known fault looks like. known_faults.cpp says whose it is.
#pragma once

#include "emu/policy/fault_evidence.h"

namespace unspool::shapes {

// Of clang.
bool is_late_vzeroupper(const Evidence& evidence);
bool is_funclet_that_moves_rsp(const Evidence& evidence);
bool is_funclet_that_overwrites_xmm(const Evidence& evidence);
bool is_push_before_probe(const Evidence& evidence);
bool is_preserve_most_without_xmms(const Evidence& evidence);
bool is_setjmp_epilog(const Evidence& evidence);
bool is_call_terminate(const Evidence& evidence);
bool is_early_allocation(const Evidence& evidence);
bool is_epilog_that_ends_at_vzeroupper(const Evidence& evidence);
bool is_funclet_epilog_with_other_slot(const Evidence& evidence);
bool is_reversed_pair(const Evidence& evidence);
bool is_apx_epilog(const Evidence& evidence);

// Of GCC.
bool is_jump_of_cold_part(const Evidence& evidence);
bool is_sysv_function(const Evidence& evidence);
bool is_realignment_in_prolog(const Evidence& evidence);
bool is_xmm_save_from_wrong_base(const Evidence& evidence);

// Of the assembly in libraries and headers.
bool is_stack_probe(const Evidence& evidence);
bool is_x87_rounding(const Evidence& evidence);
bool is_valgrind_request(const Evidence& evidence);
bool is_rbx_swap_around_cpuid(const Evidence& evidence);
bool is_delay_load_thunk(const Evidence& evidence);
bool is_perlasm_function(const Evidence& evidence);

// Of Go and V8.
bool is_go_stack_growth(const Evidence& evidence);
bool is_go_frame_register(const Evidence& evidence);
bool is_go_padding(const Evidence& evidence);
bool is_go_table(const Evidence& evidence);
bool is_v8_frame_register(const Evidence& evidence);

}  // namespace unspool::shapes
