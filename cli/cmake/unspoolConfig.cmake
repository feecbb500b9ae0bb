# find_package(unspool [COMPONENTS program plugin c decode emu fuzz])
#
# Each part is defined if what it needs is there, so a cross build can use the program alone, and
# unspool::decode works without Unicorn.
include(${CMAKE_CURRENT_LIST_DIR}/UnspoolAddTest.cmake)
include(${CMAKE_CURRENT_LIST_DIR}/UnspoolRepair.cmake)

macro(_unspool_load component)
  include(${CMAKE_CURRENT_LIST_DIR}/unspool-${component}.cmake OPTIONAL RESULT_VARIABLE unspool_${component}_FOUND)
endmacro()

_unspool_load(program)
_unspool_load(plugin)

if(NOT CMAKE_CROSSCOMPILING)
  _unspool_load(c)
  find_package(zydis QUIET)
  find_package(tl-expected QUIET)
endif()
if(zydis_FOUND AND tl-expected_FOUND AND NOT CMAKE_CROSSCOMPILING)
  _unspool_load(decode)
  find_package(Threads QUIET)
  find_package(PkgConfig QUIET)
  if(PKG_CONFIG_FOUND)
    pkg_check_modules(UNSPOOL_UNICORN QUIET IMPORTED_TARGET unicorn>=2.0.1)
  endif()
  if(UNSPOOL_UNICORN_FOUND AND Threads_FOUND)
    _unspool_load(emu)
    _unspool_load(fuzz)
  endif()
endif()

foreach(component IN LISTS unspool_FIND_COMPONENTS)
  if(unspool_FIND_REQUIRED_${component} AND NOT unspool_${component}_FOUND)
    set(unspool_FOUND FALSE)
    set(unspool_NOT_FOUND_MESSAGE
        "${component} is not available: decode needs Zydis and tl-expected; emu and fuzz also need Unicorn and pkg-config")
  endif()
endforeach()
