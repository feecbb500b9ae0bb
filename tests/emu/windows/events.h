#pragma once
/* Each program returns its events in their order, as the hexadecimal digits of a number. */
#include <windows.h>

#define NOINLINE __attribute__((noinline))

enum { FIRST_CODE = 0x1111, SECOND_CODE = 0x2222 };

#ifdef __cplusplus
extern "C" {
#endif
/* Returns `result`, for use in a filter. */
int note(int event, int result);
/* Returns the events so far, and forgets them. */
DWORD64 take_events(void);
#ifdef __cplusplus
}
#endif
