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

file(GLOB SOURCES CONFIGURE_DEPENDS src/*.cc src/sparse/*.cc)
add_library(jaxqp_kernels MODULE ${SOURCES})
target_include_directories(jaxqp_kernels PRIVATE src)
target_include_directories(jaxqp_kernels SYSTEM PRIVATE "${JAXLIB_DIR}/include")
target_compile_options(jaxqp_kernels PRIVATE -O3 -Wall -fno-math-errno -ffp-contract=fast)
set_target_properties(jaxqp_kernels PROPERTIES
  CXX_STANDARD 17 CXX_STANDARD_REQUIRED ON CXX_VISIBILITY_PRESET hidden PREFIX "lib" SUFFIX ".so")
install(TARGETS jaxqp_kernels LIBRARY DESTINATION jaxqp/kernels)
