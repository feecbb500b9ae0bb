/* Language handlers for the frames in frames.s, and the functions that handlers are built from. */
#include "events.h"

/* Calls `action`, with `checking_handler` as its handler. */
void guarded(void (*action)(void));
extern char guarded_return[], guarded_landing[];
extern DWORD64 guarded_frame;
extern IMAGE_DOS_HEADER __ImageBase;
/* Has RSI, RDI and XMM7 set to 5, 6 and 7 when it calls the specification's `sample`. */
DWORD64 call_sample(void);
extern char sample_landing[];

/* Notes 0xf for each field that is wrong. */
static void expect(int condition) {
  if (!condition) {
    note(0xf, 0);
  }
}

EXCEPTION_DISPOSITION checking_handler(EXCEPTION_RECORD* record, void* frame, CONTEXT* context,
                                       DISPATCHER_CONTEXT* dispatcher) {
  const int is_unwinding = (record->ExceptionFlags & EXCEPTION_UNWINDING) != 0;
  expect(record->ExceptionCode == FIRST_CODE);
  expect(dispatcher->ControlPc == (DWORD64)guarded_return);
  expect(dispatcher->ImageBase == (DWORD64)&__ImageBase);
  expect(dispatcher->ImageBase + dispatcher->FunctionEntry->BeginAddress == (DWORD64)guarded);
  expect(dispatcher->EstablisherFrame == guarded_frame && (DWORD64)frame == guarded_frame);
  expect(dispatcher->LanguageHandler == (PEXCEPTION_ROUTINE)checking_handler);
  expect(*(DWORD*)dispatcher->HandlerData == 0xda7a);
  expect(dispatcher->ScopeIndex == 0);
  static UNWIND_HISTORY_TABLE history;
  if (is_unwinding) {
    expect(dispatcher->TargetIp == (DWORD64)guarded_landing);
    expect(dispatcher->ContextRecord->Rip == (DWORD64)guarded_return);
    expect(dispatcher->HistoryTable == &history);
    return note((record->ExceptionFlags & EXCEPTION_TARGET_UNWIND) != 0 ? 2 : 0xf, ExceptionContinueSearch);
  }
  expect(context->Rsp < guarded_frame && dispatcher->ContextRecord != NULL);
  note(1, 0);
  CONTEXT scratch;
  RtlUnwindEx(frame, guarded_landing, record, NULL, &scratch, &history);
  return ExceptionContinueSearch;
}

static void raise_it(void) {
  RaiseException(FIRST_CODE, 0, 0, NULL);
  note(0xf, 0);
}

DWORD64 handler_sees_every_field(void) {
  guarded(raise_it);
  note(3, 0);
  return take_events();
}

EXCEPTION_DISPOSITION sample_handler(EXCEPTION_RECORD* record, void* frame, CONTEXT* context,
                                     DISPATCHER_CONTEXT* dispatcher) {
  (void)context;
  CONTEXT scratch;
  note(record->ExceptionCode == EXCEPTION_ACCESS_VIOLATION ? 1 : 0xf, 0);
  RtlUnwindEx(frame, sample_landing, record, NULL, &scratch, dispatcher->HistoryTable);
  return ExceptionContinueSearch;
}

DWORD64 sample_restores_registers(void) {
  const DWORD64 registers = call_sample();
  return (take_events() << 12) | registers;
}

/* Its handler notes 0xa. It faults in its prolog, in its epilog or in its body. */
void fault_in_prolog(void);
void fault_in_epilog(void (*action)(void));
void fault_in_body(void);

EXCEPTION_DISPOSITION noting_handler(void) {
  return note(0xa, ExceptionContinueSearch);
}

DWORD64 no_handler_in_prolog_or_epilog(void) {
  for (int round = 1; round <= 3; ++round) {
    __try {
      if (round == 1) {
        fault_in_prolog();
      } else if (round == 2) {
        fault_in_epilog(raise_it);
      } else {
        fault_in_body();
      }
    } __except (1) {
      note(round, 0);
    }
  }
  return take_events();
}

static NOINLINE void walk_to(DWORD64 return_address) {
  CONTEXT context;
  RtlCaptureContext(&context);
  DWORD64 base = 0;
  DWORD64 frame = 0;
  void* data = NULL;
  for (int depth = 1; depth < 4 && context.Rip != return_address; ++depth) {
    PRUNTIME_FUNCTION entry = RtlLookupFunctionEntry(context.Rip, &base, NULL);
    RtlVirtualUnwind(0, base, context.Rip, entry, &context, &data, &frame, NULL);
    note(depth, 0);
  }
}

static NOINLINE void walk_from_here(void) {
  walk_to((DWORD64)__builtin_return_address(0));
  note(9, 0);
}

DWORD64 walks_its_own_stack(void) {
  walk_from_here();
  return take_events();
}

DWORD64 restores_a_context(void) {
  static volatile int passes;
  static CONTEXT context;
  passes = 0;
  RtlCaptureContext(&context);
  note(++passes, 0);
  if (passes < 3) {
    RtlRestoreContext(&context, NULL);
  }
  return take_events();
}
