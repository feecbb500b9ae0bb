/* __try, __except and __finally. Clang only guards calls, so each fault is in a function of its own.
 * It also lets a scope overlap the next by one byte, so no call that raises is the last of an inner __try. */
#include "events.h"

enum { RESUME = -1, DECLINE = 0, ACCEPT = 1 };

static DWORD64 events;

NOINLINE int note(int event, int result) {
  events = (events << 4) | (unsigned)event;
  return result;
}

DWORD64 take_events(void) {
  const DWORD64 taken = events;
  events = 0;
  return taken;
}

static NOINLINE void raise_code(DWORD code) {
  RaiseException(code, 0, 0, NULL);
  note(0xe, 0);
}

static DWORD64 catch_code(void (*action)(void), DWORD code) {
  __try {
    note(1, 0);
    action();
    note(0xf, 0);
  } __except (note(2, GetExceptionCode() == code)) {
    note(3, 0);
  }
  return take_events();
}

void read_null(void);
void divide_by_zero(void);
void break_here(void);
void undefined_instruction(void);

static void raise_first(void) {
  raise_code(FIRST_CODE);
}

DWORD64 catches_raise(void) {
  return catch_code(raise_first, FIRST_CODE);
}
DWORD64 catches_access_violation(void) {
  return catch_code(read_null, EXCEPTION_ACCESS_VIOLATION);
}
DWORD64 catches_division(void) {
  return catch_code(divide_by_zero, EXCEPTION_INT_DIVIDE_BY_ZERO);
}
DWORD64 catches_breakpoint(void) {
  return catch_code(break_here, EXCEPTION_BREAKPOINT);
}
DWORD64 catches_illegal_instruction(void) {
  return catch_code(undefined_instruction, EXCEPTION_ILLEGAL_INSTRUCTION);
}

DWORD64 except_block_gets_the_code(void) {
  __try {
    raise_code(FIRST_CODE);
  } __except (ACCEPT) {
    note(GetExceptionCode() == FIRST_CODE ? 1 : 0xf, 0);
  }
  return take_events();
}

DWORD64 finally_without_exception(void) {
  __try {
    note(1, 0);
  } __finally {
    note(AbnormalTermination() ? 0xf : 2, 0);
  }
  return take_events();
}

static NOINLINE void raise_inside_two_finally_blocks(void) {
  __try {
    __try {
      raise_code(FIRST_CODE);
      note(0xf, 0);
    } __finally {
      note(AbnormalTermination() ? 4 : 0xf, 0);
    }
  } __finally {
    note(5, 0);
  }
}

DWORD64 finally_runs_after_filter(void) {
  return catch_code(raise_inside_two_finally_blocks, FIRST_CODE);
}

static NOINLINE void decline(void) {
  __try {
    raise_inside_two_finally_blocks();
  } __except (note(6, DECLINE)) {
    note(0xf, 0);
  }
}

DWORD64 search_continues(void) {
  return catch_code(decline, FIRST_CODE);
}

DWORD64 outer_finally_is_left_alone(void) {
  __try {
    __try {
      raise_code(FIRST_CODE);
    } __except (note(1, ACCEPT)) {
      note(2, 0);
    }
    note(3, 0);
  } __finally {
    note(AbnormalTermination() ? 0xf : 4, 0);
  }
  return take_events();
}

DWORD64 resumes_after_raise(void) {
  __try {
    raise_code(FIRST_CODE);
    note(2, 0);
  } __except (note(1, RESUME)) {
    note(0xf, 0);
  }
  return take_events();
}

static int mend_pointer(const EXCEPTION_POINTERS* pointers) {
  const EXCEPTION_RECORD* record = pointers->ExceptionRecord;
  pointers->ContextRecord->Rax = (DWORD64)&events;
  const int is_read_of_null = record->NumberParameters == 2 && record->ExceptionInformation[0] == 0 &&
                              record->ExceptionInformation[1] == 0;
  return note(is_read_of_null && record->ExceptionAddress == (void*)pointers->ContextRecord->Rip ? 1 : 0xf,
              RESUME);
}

DWORD64 resumes_with_changed_context(void) {
  __try {
    read_null();
    note(2, 0);
  } __except (mend_pointer(GetExceptionInformation())) {
    note(0xf, 0);
  }
  return take_events();
}

static int note_parameters(const EXCEPTION_RECORD* record) {
  for (DWORD index = 0; index < record->NumberParameters; ++index) {
    note((int)record->ExceptionInformation[index], 0);
  }
  return note((int)(record->ExceptionFlags & EXCEPTION_NONCONTINUABLE), ACCEPT);
}

DWORD64 passes_parameters(void) {
  static const ULONG_PTR parameters[] = {7, 8, 9};
  __try {
    RaiseException(FIRST_CODE, EXCEPTION_NONCONTINUABLE, 3, parameters);
  } __except (note_parameters(((EXCEPTION_POINTERS*)GetExceptionInformation())->ExceptionRecord)) {
    note(2, 0);
  }
  return take_events();
}

static int catch_inside_filter(void) {
  __try {
    raise_code(SECOND_CODE);
  } __except (note(1, ACCEPT)) {
    note(2, 0);
  }
  return ACCEPT;
}

DWORD64 nested_and_caught_in_filter(void) {
  __try {
    raise_code(FIRST_CODE);
  } __except (catch_inside_filter()) {
    note(3, 0);
  }
  return take_events();
}

static int raise_from_filter(DWORD code) {
  if (code == FIRST_CODE) {
    note(4, 0);
    raise_code(SECOND_CODE);
  }
  return note(5, DECLINE);
}

static NOINLINE void with_raising_filter(void) {
  __try {
    raise_code(FIRST_CODE);
  } __except (raise_from_filter(GetExceptionCode())) {
    note(0xf, 0);
  }
}

DWORD64 nested_escapes_filter(void) {
  return catch_code(with_raising_filter, SECOND_CODE);
}

static NOINLINE void with_raising_finally(void) {
  __try {
    __try {
      raise_code(FIRST_CODE);
      note(0xf, 0);
    } __finally {
      note(4, 0);
      raise_code(SECOND_CODE);
    }
  } __finally {
    note(5, 0);
  }
}

/* The second exception interrupts the first unwind. The block that raised it must not run again. */
DWORD64 collided_unwind(void) {
  __try {
    with_raising_finally();
  } __except (note(GetExceptionCode() == FIRST_CODE ? 1 : 2, ACCEPT)) {
    note(3, 0);
  }
  return take_events();
}

static NOINLINE void raise_from_except_block(void) {
  __try {
    raise_code(FIRST_CODE);
  } __except (note(4, ACCEPT)) {
    raise_code(SECOND_CODE);
  }
}

DWORD64 raises_again(void) {
  return catch_code(raise_from_except_block, SECOND_CODE);
}

static NOINLINE void recurse(int depth) {
  __try {
    depth == 4 ? raise_code(FIRST_CODE) : recurse(depth - 1);
  } __finally {
    note(depth, 0);
  }
}

static void recurse_from_eight(void) {
  recurse(8);
}

DWORD64 unwinds_recursion(void) {
  return catch_code(recurse_from_eight, FIRST_CODE);
}

static NOINLINE void resume_what_cannot_be(void) {
  __try {
    RaiseException(FIRST_CODE, EXCEPTION_NONCONTINUABLE, 0, NULL);
  } __except (note(4, GetExceptionCode() == FIRST_CODE ? RESUME : DECLINE)) {
    note(0xf, 0);
  }
}

DWORD64 noncontinuable(void) {
  return catch_code(resume_what_cannot_be, EXCEPTION_NONCONTINUABLE_EXCEPTION);
}
