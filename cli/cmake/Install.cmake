# What `cmake --install` and CPack deliver.
include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/unspool)

function(unspool_install component header_dir)
  install(TARGETS ${ARGN} EXPORT unspool-${component} FILE_SET HEADERS DESTINATION ${header_dir}
          OBJECTS DESTINATION ${CMAKE_INSTALL_LIBDIR}/unspool)
  install(EXPORT unspool-${component} NAMESPACE unspool:: DESTINATION ${package_dir})
endfunction()

unspool_install(decode ${CMAKE_INSTALL_INCLUDEDIR}/unspool unspool_decode)
if(UNSPOOL_EMULATOR)
  unspool_install(plugin ${CMAKE_INSTALL_INCLUDEDIR} unspool_plugin)
  unspool_install(emu ${CMAKE_INSTALL_INCLUDEDIR}/unspool unspool_emu)
  unspool_install(fuzz ${CMAKE_INSTALL_INCLUDEDIR}/unspool unspool_fuzz unspool_fuzz_generated_entry
                  unspool_fuzz_mutated_entry)
endif()

write_basic_package_version_file(unspoolConfigVersion.cmake COMPATIBILITY AnyNewerVersion ARCH_INDEPENDENT)
install(FILES ${CMAKE_CURRENT_LIST_DIR}/unspoolConfig.cmake ${CMAKE_CURRENT_LIST_DIR}/UnspoolAddTest.cmake
              ${CMAKE_CURRENT_LIST_DIR}/UnspoolRepair.cmake ${PROJECT_BINARY_DIR}/unspoolConfigVersion.cmake
        DESTINATION ${package_dir})
install(FILES README.md LICENSE DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(DIRECTORY docs corpus DESTINATION ${CMAKE_INSTALL_DOCDIR})

if(NOT TARGET unspool)
  return()
endif()

unspool_install(program ${CMAKE_INSTALL_INCLUDEDIR} unspool)
# `cmake --install build --component c` gives the C interface alone.
install(TARGETS unspool_c EXPORT unspool-c LIBRARY COMPONENT c FILE_SET HEADERS COMPONENT c)
install(EXPORT unspool-c NAMESPACE unspool:: DESTINATION ${package_dir})
# The file finds the rest from where it lies, so that any prefix works.
file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(cli/c_interface/unspool.pc.in unspool.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/unspool.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT c)
add_custom_command(
  OUTPUT unspool.1 unspool.bash
  COMMAND unspool man-page > unspool.1
  COMMAND unspool completion > unspool.bash
  DEPENDS unspool)
add_custom_target(unspool_manual ALL DEPENDS unspool.1 unspool.bash)
install(FILES ${PROJECT_BINARY_DIR}/unspool.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${PROJECT_BINARY_DIR}/unspool.bash RENAME unspool
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The unspool project")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION "It executes the code, so it knows the true stack at every instruction, and needs no Windows.")
# The first four are for linking the libraries; the rest give names and run campaigns.
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "libzydis-dev, libexpected-dev, libunicorn-dev, pkg-config, llvm-19, csmith, cvise")
include(CPack)
