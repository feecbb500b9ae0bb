# unspool_add_test(TARGET [NAME name] [OPTIONS option...])
#
# Adds a CTest test that checks the unwind tables of a target that is built for Windows x64: a program, a DLL,
# a static library or an object library. The default name is TARGET.unwind. OPTIONS go to `unspool check`.
function(unspool_add_test target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" NAME OPTIONS)
  if(arg_UNPARSED_ARGUMENTS)
    message(FATAL_ERROR "unspool_add_test: unknown arguments: ${arg_UNPARSED_ARGUMENTS}")
  endif()
  if(NOT arg_NAME)
    set(arg_NAME ${target}.unwind)
  endif()

  if(TARGET unspool::unspool)
    set(program $<TARGET_FILE:unspool::unspool>)
  else()
    find_program(UNSPOOL_PROGRAM unspool REQUIRED)
    set(program ${UNSPOOL_PROGRAM})
  endif()

  get_target_property(type ${target} TYPE)
  if(type STREQUAL OBJECT_LIBRARY)
    set(files $<TARGET_OBJECTS:${target}>)
  else()
    set(files $<TARGET_FILE:${target}>)
  endif()
  add_test(NAME ${arg_NAME} COMMAND ${program} check ${arg_OPTIONS} ${files} COMMAND_EXPAND_LISTS)
endfunction()
