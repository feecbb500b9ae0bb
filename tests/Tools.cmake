# Finds the tools that tests use. A test that names a missing one skips: see tests/support/needs.h.

# find_tool(VARIABLE NAME COMMAND ARGUMENT...), where COMMAND is find_program or find_file. A missing tool keeps its name.
macro(find_tool variable name command)
  cmake_language(CALL ${command} UNSPOOL_${variable} ${ARGN})
  if(UNSPOOL_${variable})
    set(${variable} ${UNSPOOL_${variable}})
  else()
    set(${variable} ${name})
    list(APPEND missing_tools ${name})
  endif()
endmacro()

foreach(name addr2line ar as dlltool g++ gcc ld nm objcopy objdump strip)
  list(APPEND programs x86_64-w64-mingw32-${name})
endforeach()
foreach(name clang ld.lld lld-link llvm-ar llvm-dlltool llvm-lib llvm-mc llvm-ml llvm-nm llvm-objdump llvm-readobj obj2yaml)
  list(APPEND programs ${name}-19)
endforeach()
foreach(name IN LISTS programs ITEMS nasm)
  string(MAKE_C_IDENTIFIER ${name} variable)
  find_tool(${variable} ${name} find_program ${name})
endforeach()

set(MINGW_GCC ${x86_64_w64_mingw32_gcc})
set(MINGW_GXX ${x86_64_w64_mingw32_g__})
set(CLANG ${clang_19})
find_tool(WINE wine64 find_program wine64 HINTS /usr/lib/wine)
foreach(name ntdll dbghelp vcruntime140 vcruntime140_1)
  string(TOUPPER ${name} variable)
  find_tool(WINE_${variable} wine/${name}.dll find_file ${name}.dll HINTS /usr/lib/x86_64-linux-gnu/wine/x86_64-windows
            /usr/lib/wine/x86_64-windows /usr/lib64/wine/x86_64-windows)
endforeach()
find_tool(ZLIB_DLL mingw/zlib1.dll find_file zlib1.dll HINTS /usr/x86_64-w64-mingw32/lib)
execute_process(COMMAND ${MINGW_GCC} -print-file-name=libstdc++-6.dll OUTPUT_VARIABLE libstdcxx_dll
                OUTPUT_STRIP_TRAILING_WHITESPACE)
cmake_path(GET libstdcxx_dll PARENT_PATH mingw_dlls)
find_tool(LIBSTDCXX_DLL mingw/libstdc++-6.dll find_file libstdc++-6.dll HINTS ${mingw_dlls})

if(missing_tools)
  list(JOIN missing_tools ", " names)
  message(WARNING "Tests that need these will skip, since they are not installed: ${names}")
endif()
