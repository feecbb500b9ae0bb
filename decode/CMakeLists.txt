find_package(zydis REQUIRED)
find_package(tl-expected REQUIRED)

unspool_library(decode)
unspool_unit(
  unspool_decode files
  build/archive_writer.cpp
  build/image_writer.cpp
  build/object_draft.cpp
  build/object_writer.cpp
  build/table_edit.cpp
  lines/codeview_lines.cpp
  lines/dwarf_lines.cpp
  lines/line_table.cpp
  lines/stabs_lines.cpp)
# As one unit, so that parsing and lookup are inlined into the unwinder.
unspool_unit(
  unspool_decode tables
  build/builder.cpp
  build/builder_macros.cpp
  build/instructions.cpp
  build/prolog.cpp
  build/recorder.cpp
  image/archive.cpp
  image/binary.cpp
  image/coff.cpp
  image/coff_object.cpp
  image/module.cpp
  image/object_layout.cpp
  image/object_table.cpp
  image/pe_directories.cpp
  image/pe_image.cpp
  registers.cpp
  tables/chain.cpp
  tables/cxx_handler_data.cpp
  tables/cxx_tables.cpp
  tables/description.cpp
  tables/handler_data.cpp
  tables/lint.cpp
  tables/lsda.cpp
  tables/operation.cpp
  tables/row_search.cpp
  tables/unwind_error.cpp
  tables/unwind_info.cpp
  tables/version3.cpp
  tables/version3_lint.cpp
  unwind/epilog.cpp
  unwind/function_tables.cpp
  unwind/stack_walk.cpp
  unwind/unwinder.cpp
  unwind/version3_unwinder.cpp)
target_link_libraries(
  unspool_decode
  PUBLIC tl::expected Zydis::Zydis)
unspool_public_headers(
  decode
  bytes.h
  registers.h
  result.h
  build/builder.h
  build/instructions.h
  build/prolog.h
  build/recorder.h
  image/binary.h
  image/module.h
  tables/chain.h
  tables/lint.h
  tables/operation.h
  tables/unwind_error.h
  tables/unwind_info.h
  tables/version3.h
  unwind/function_tables.h
  unwind/memory.h
  unwind/stack_walk.h
  unwind/unwinder.h)
