cmake_minimum_required(VERSION 3.24)
project(bwler LANGUAGES CXX)

option(BWLER_WERROR "Treat compiler warnings as errors" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "bwler's kernels use the vector extensions of GCC and Clang, but the "
                      "compiler is ${CMAKE_CXX_COMPILER_ID}. Set CXX to g++ or clang++.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Link-time optimisation could move code between the instruction sets' objects.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wshadow;-Wconversion>")
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wno-sign-conversion>")
if(BWLER_WERROR)
  add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Werror>")
endif()
include_directories(csrc)

find_package(Threads REQUIRED)
file(GLOB solver CONFIGURE_DEPENDS csrc/solver/*.cpp)
add_library(bwler_cpu STATIC csrc/cpu/dispatch.cpp csrc/cpu/drivers.cpp csrc/cpu/threads.cpp
                             ${solver})
target_link_libraries(bwler_cpu PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

# One source is compiled once per instruction set; dispatch.cpp chooses at run time.
function(add_instruction_set name)
  add_library(bwler_${name} OBJECT csrc/cpu/kernels.cpp)
  target_compile_definitions(bwler_${name} PRIVATE BWLER_ISA=${name})
  # The kernels are vectorised and unrolled by hand, so -O3 would only slow the build.
  target_compile_options(bwler_${name} PRIVATE -O2 -ffp-contract=fast -fno-math-errno ${ARGN})
  target_sources(bwler_cpu PRIVATE $<TARGET_OBJECTS:bwler_${name}>)
endfunction()

add_instruction_set(portable)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" BWLER_X86)
if(BWLER_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mfma)
endif()

include(cmake/cuda.cmake)

# bwler/_native.py computes the same digest to notice an extension that is older than its sources.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS RELATIVE ${PROJECT_SOURCE_DIR}
     csrc/*.cpp csrc/*.hpp csrc/*.cu csrc/*.cuh)
list(SORT sources)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
set(digests "")
foreach(source IN LISTS sources)
  file(SHA256 ${PROJECT_SOURCE_DIR}/${source} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 digest "${digests}")

if(SKBUILD)
  set(PYBIND11_FINDPYTHON ON)
  find_package(pybind11 CONFIG REQUIRED)
  # A top-level module, so that a checkout's bwler/ finds it when it shadows the installed one.
  pybind11_add_module(_bwler_native csrc/bindings.cpp)
  target_link_libraries(_bwler_native PRIVATE bwler_cpu)
  target_compile_definitions(_bwler_native PRIVATE BWLER_DIGEST="${digest}"
                                                   BWLER_VERSION="${SKBUILD_PROJECT_VERSION_FULL}")
  target_compile_definitions(_bwler_native PRIVATE BWLER_CUDA_NOTE="${cuda_note}")
  if(TARGET bwler_cuda)
    target_link_libraries(_bwler_native PRIVATE bwler_cuda)
  endif()
  install(TARGETS _bwler_native DESTINATION .)
endif()
