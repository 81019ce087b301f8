cmake_minimum_required(VERSION 3.18)
project(jaxqp_kernels LANGUAGES CXX)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='')"
  OUTPUT_VARIABLE JAXLIB_DIR
  RESULT_VARIABLE JAXLIB_MISSING)
if(JAXLIB_MISSING)
  message(FATAL_ERROR "jaxlib, which holds the XLA FFI headers, is not installed")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-O3 -Wall -fno-math-errno -fno-strict-aliasing -ffp-contract=fast)

file(GLOB SOURCES CONFIGURE_DEPENDS src/ffi/*.cc src/sparse/*.cc)
list(FILTER SOURCES EXCLUDE REGEX "/instances\\.cc$")
add_library(jaxqp_kernels MODULE src/kernel.cc src/threads.cc ${SOURCES})
target_include_directories(jaxqp_kernels PRIVATE src)
target_include_directories(jaxqp_kernels SYSTEM PRIVATE "${JAXLIB_DIR}/include")
set_target_properties(jaxqp_kernels PROPERTIES PREFIX "lib" SUFFIX ".so")

# One copy of the kernels per register width; the processor picks among them at run time.
function(add_width bytes)
  add_library(width${bytes} OBJECT
    src/instances.cc src/low_rank/instances.cc src/sparse/instances.cc)
  target_include_directories(width${bytes} PRIVATE src)
  target_compile_definitions(width${bytes} PRIVATE JAXQP_REGISTER_BYTES=${bytes})
  target_compile_options(width${bytes} PRIVATE ${ARGN})
  target_link_libraries(jaxqp_kernels PRIVATE width${bytes})
endfunction()
# The sparse kernels are unrolled and vectorized by hand. More would only lengthen the build.
set_source_files_properties(src/sparse/instances.cc PROPERTIES COMPILE_OPTIONS -O2)
add_width(16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_width(32 -mavx2 -mfma)
  add_width(64 -mavx512f -mavx512dq -mfma -mprefer-vector-width=512)
  target_compile_definitions(jaxqp_kernels PRIVATE JAXQP_X86)
endif()

install(TARGETS jaxqp_kernels LIBRARY DESTINATION jaxqp/kernels)
