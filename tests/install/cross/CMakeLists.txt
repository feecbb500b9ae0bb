# A user's build for Windows, whose targets are checked by an installed unspool.
cmake_minimum_required(VERSION 3.25)
project(cross LANGUAGES C ASM)
enable_testing()
find_package(unspool REQUIRED COMPONENTS program)

file(WRITE ${PROJECT_BINARY_DIR}/right.c "void g(void); int f(int x) { g(); return x; }\n")
add_library(right STATIC ${PROJECT_BINARY_DIR}/right.c)
unspool_add_test(right OPTIONS --fail-on inconclusive)

file(WRITE ${PROJECT_BINARY_DIR}/wrong.s ".globl f\nf: push %rbx\npop %rbx\nret\n")
add_library(wrong OBJECT ${PROJECT_BINARY_DIR}/wrong.s)
unspool_add_test(wrong NAME finds_the_fault)
set_tests_properties(finds_the_fault PROPERTIES PASS_REGULAR_EXPRESSION missing-table-entry)

add_library(repaired STATIC ${PROJECT_BINARY_DIR}/wrong.s)
unspool_repair(repaired)
unspool_add_test(repaired)
