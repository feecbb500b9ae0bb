// What a program for the msvc target needs where there is no Windows SDK: a start, and a few symbols that
// Microsoft's static libraries define.
typedef void (*initialiser)(void);
int main(void);
void exit(int);
void _initterm(const initialiser*, const initialiser*);

#pragma section(".CRT$XCA", read)
#pragma section(".CRT$XCZ", read)
__declspec(allocate(".CRT$XCA")) const initialiser first_initialiser = 0;
__declspec(allocate(".CRT$XCZ")) const initialiser last_initialiser = 0;

int _fltused;
void* const type_info_table[1] __asm__("??_7type_info@@6B@") = {0};
unsigned long long __security_cookie = 0x2b992ddfa233;

__asm__(
    ".text\n"
    ".globl __security_check_cookie\n"
    "__security_check_cookie:\n"
    "cmp __security_cookie(%rip), %rcx\n"
    "jne 1f\n"
    "ret\n"
    "1: mov $2, %ecx\n"
    "int $0x29\n");

void mainCRTStartup(void) {
  _initterm(&first_initialiser, &last_initialiser);
  exit(main());
}
