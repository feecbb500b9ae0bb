#include "emu/policy/known_faults.h"

namespace unspool {
namespace {

constexpr std::string_view kOfCompilers = "compilers";
constexpr std::string_view kOfClang23 = "clang-23";
constexpr std::string_view kOfBinaries = "shipped-binaries";

constexpr std::string_view kRepairIt = "run `unspool repair` on the linked file";
constexpr std::string_view kUseVersion2 = "build without -fwinx64-eh-unwind=v3";

constexpr auto kKnownFaults = std::to_array<KnownFault>({
    {"clang-vzeroupper", "clang, which puts vzeroupper after the pops",
     "build with -mno-vzeroupper, and call _mm256_zeroupper() where it is needed", kOfCompilers,
     shapes::is_late_vzeroupper},
    {"clang-funclet-moves-rsp", "clang, in the funclets of a function with a dynamic frame",
     "move the alloca, or the try block, into a function of its own", kOfCompilers,
     shapes::is_funclet_that_moves_rsp},
    {"clang-funclet-overwrites-xmm", "clang, which puts a funclet's stack arguments on its XMM save",
     "move the calls with more than four arguments out of the catch block, into a function that is not "
     "inlined",
     kOfCompilers, shapes::is_funclet_that_overwrites_xmm},
    {"clang-push-before-probe", "clang, with preserve_most and a frame of more than a page",
     "drop preserve_most, or move the large locals into another function", kOfCompilers,
     shapes::is_push_before_probe},
    {"clang-preserve-most-xmm", "clang 14, whose preserve_most does not save XMM registers",
     "use a later clang, or drop preserve_most", kOfCompilers, shapes::is_preserve_most_without_xmms},
    {"clang-setjmp-epilog", "clang 14, with __builtin_setjmp in a realigned dynamic frame",
     "use a later clang, or setjmp", kOfCompilers, shapes::is_setjmp_epilog},
    {"clang-call-terminate", "clang 14, which gives __clang_call_terminate no table entry",
     "use a later clang", kOfCompilers, shapes::is_call_terminate},
    {"gcc-cold-part", "GCC, which does not chain a function's cold part to it",
     "build with -fno-reorder-blocks-and-partition", kOfCompilers, shapes::is_jump_of_cold_part},
    {"gcc-sysv-abi", "GCC, which gives sysv_abi functions no table entry", kRepairIt, kOfCompilers,
     shapes::is_sysv_function},
    {"gcc-realign-in-prolog", "GCC, in the function that follows one with sysv_abi",
     "put the sysv_abi functions in a file of their own", kOfCompilers, shapes::is_realignment_in_prolog},
    {"clang-v3-probe", "clang, which places a probed allocation too early in version 3", kUseVersion2,
     kOfClang23, shapes::is_early_allocation},
    {"clang-v3-vzeroupper", "clang, which ends a version 3 epilog at vzeroupper",
     "build with -mno-vzeroupper, or without -fwinx64-eh-unwind=v3", kOfClang23,
     shapes::is_epilog_that_ends_at_vzeroupper},
    {"clang-v3-funclet-xmm", "clang, in the version 3 epilog of a funclet that saves XMM registers",
     kUseVersion2, kOfClang23, shapes::is_funclet_epilog_with_other_slot},
    {"clang-pair-order", "clang, which lists an epilog's pair in the order of its pop2",
     "build with -mno-apx-features=push2pop2", kOfClang23, shapes::is_reversed_pair},
    {"clang-pop2-under-version-1", "clang, which puts APX's pops in an epilog of version 1",
     "build with -mno-apx-features=push2pop2,ppx", kOfClang23, shapes::is_apx_epilog},
    {"libgcc-stack-probe", "the toolchain's stack probe ___chkstk_ms, which every MinGW program links",
     kRepairIt, kOfBinaries, shapes::is_stack_probe},
    {"mingw-x87-rounding", "mingw-w64's maths library, whose assembly moves RSP to set the rounding mode",
     kRepairIt, kOfBinaries, shapes::is_x87_rounding},
    {"gcc-early-frame-register", "GCC, which counts XMM saves from the wrong base in a realigned frame",
     kRepairIt, kOfBinaries, shapes::is_xmm_save_from_wrong_base},
    {"valgrind-request", "Valgrind's client requests, which rotate RDI", "build with -DNVALGRIND",
     kOfBinaries, shapes::is_valgrind_request},
    {"cpuid-swaps-rbx", "the cpuid wrappers of clang and Rust, which keep RBX in another register",
     "use the __cpuidex intrinsic, or assembly that lists RBX as an output", kOfBinaries,
     shapes::is_rbx_swap_around_cpuid},
    {"wine-delay-load", "Wine's delay-load thunks, whose jump lacks REX.W", kRepairIt, kOfBinaries,
     shapes::is_delay_load_thunk},
    {"openssl-handler", "OpenSSL's assembly, which leaves its frames to a handler",
     "configure OpenSSL with no-asm", kOfBinaries, shapes::is_perlasm_function},
    {"go-stack-growth", "Go, whose call to grow the stack has no frame", kRepairIt, kOfBinaries,
     shapes::is_go_stack_growth},
    {"go-frame-register", "Go, which changes RBP around calls of its copying routines", kRepairIt,
     kOfBinaries, shapes::is_go_frame_register},
    {"go-nop-in-epilog", "Go, which pads inside epilogs", kRepairIt, kOfBinaries, shapes::is_go_padding},
    {"go-table-unsorted", "Go's linker, which does not sort the table", kRepairIt, kOfBinaries,
     shapes::is_go_table},
    {"v8-frame-register", "V8's builtins, which change RBP while it is the frame register",
     "none is known, short of changing V8", kOfBinaries, shapes::is_v8_frame_register},
});

}  // namespace

std::span<const KnownFault> all_known_faults() {
  return kKnownFaults;
}

const KnownFault* KnownFaults::find(const FunctionReport& function, const Finding& finding) const {
  if (finding.rvas.empty()) {
    return nullptr;
  }
  const shapes::Evidence evidence{marks_, function, finding};
  const auto* found =
      std::ranges::find_if(kKnownFaults, [&](const KnownFault& fault) { return fault.has_shape(evidence); });
  return found != kKnownFaults.end() ? found : nullptr;
}

}  // namespace unspool
