// A longjmp that runs termination handlers.
int printf(const char*, ...);

#ifdef _MSC_VER
typedef struct {
  _Alignas(16) char bytes[256];
} jmp_buf[1];
int _setjmp(jmp_buf);
void longjmp(jmp_buf, int);
#define setjmp _setjmp
#else
#include <setjmp.h>
#endif

static jmp_buf target;
__attribute__((noinline)) void jump(void) {
  longjmp(target, 5);
}
__attribute__((noinline)) void guarded(void) {
  __try {
    jump();
  } __finally {
    printf("finally\n");
  }
}

int main(void) {
  switch (setjmp(target)) {
    case 0:
      guarded();
      return 1;
    case 5:
      return 5;
  }
}
