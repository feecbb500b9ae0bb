# unspool_repair(TARGET [ALLOW_WRONG] [OPTIONS option...])
#
# Gives a target that is built for Windows x64 right unwind tables, as the last step of building it: a static
# library, a DLL or a program. The build fails if a function stays wrong, unless ALLOW_WRONG is given.
# OPTIONS go to `unspool repair`.
if(CMAKE_SCRIPT_MODE_FILE STREQUAL CMAKE_CURRENT_LIST_FILE)
  # The build runs this file as a script, since only that can accept one exit status and not another.
  execute_process(COMMAND ${program} repair ${file} -o ${file} ${options} RESULT_VARIABLE status)
  if(NOT status EQUAL 0 AND NOT (status EQUAL 1 AND allow_wrong))
    # Otherwise the next build would take the file for finished.
    file(REMOVE ${file})
    message(FATAL_ERROR "unspool could not repair ${file}")
  endif()
  return()
endif()

function(unspool_repair target)
  cmake_parse_arguments(PARSE_ARGV 1 arg ALLOW_WRONG "" OPTIONS)
  if(arg_UNPARSED_ARGUMENTS)
    message(FATAL_ERROR "unspool_repair: unknown arguments: ${arg_UNPARSED_ARGUMENTS}")
  endif()
  get_target_property(type ${target} TYPE)
  if(type STREQUAL OBJECT_LIBRARY)
    message(FATAL_ERROR "unspool_repair: an object library has no last step: make ${target} a static library")
  endif()

  if(TARGET unspool::unspool)
    set(program $<TARGET_FILE:unspool::unspool>)
  else()
    find_program(UNSPOOL_PROGRAM unspool REQUIRED)
    set(program ${UNSPOOL_PROGRAM})
  endif()

  add_custom_command(
    TARGET ${target} POST_BUILD
    COMMAND ${CMAKE_COMMAND} -Dprogram=${program} -Dfile=$<TARGET_FILE:${target}> "-Doptions=${arg_OPTIONS}"
            -Dallow_wrong=${arg_ALLOW_WRONG} -P ${CMAKE_CURRENT_FUNCTION_LIST_FILE}
    VERBATIM)
endfunction()
