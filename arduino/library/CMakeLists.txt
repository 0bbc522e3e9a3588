# From your own project: add_subdirectory(this folder), then target_link_libraries(your_program PRIVATE @NAME@).
cmake_minimum_required(VERSION 3.13)
project(@NAME@ C)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.c)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang" AND CMAKE_CROSSCOMPILING)
  # The Cortex-M4's inner loops. For other processors these files are empty.
  enable_language(ASM)
  file(GLOB_RECURSE assembly CONFIGURE_DEPENDS src/*.S)
endif()

add_library(@NAME@ STATIC ${sources} ${assembly})
target_include_directories(@NAME@ PUBLIC src)
set_target_properties(@NAME@ PROPERTIES C_STANDARD 11)
if(MSVC)
  target_compile_options(@NAME@ PRIVATE "/FI${CMAKE_CURRENT_SOURCE_DIR}/src/@NAME@/core/portable.h")
endif()
if(TARGET zephyr_interface)
  target_link_libraries(@NAME@ PRIVATE zephyr_interface)
elseif(NOT MSVC)
  target_link_libraries(@NAME@ PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  add_executable(sm_csv examples/desktop/main.c)
  target_link_libraries(sm_csv PRIVATE @NAME@)
endif()
