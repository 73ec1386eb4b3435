# Defines the library bwler_cuda where that is possible, and cuda_note to say what was decided.

# Real code for each family, of those that the toolkit knows. One family's code runs on its later
# minor versions, and PTX for the oldest family runs on every other GPU.
set(usual_architectures 60 70 75 80 90 100 120)

# The kernels add doubles atomically, which older GPUs cannot.
set(oldest_architecture 60)

set(wanted AUTO)
if(DEFINED BWLER_CUDA)
  string(TOUPPER "${BWLER_CUDA}" wanted)
elseif(NOT "$ENV{BWLER_CUDA}" STREQUAL "")
  string(TOUPPER "$ENV{BWLER_CUDA}" wanted)
endif()
if(NOT wanted MATCHES "^(AUTO|ON|OFF|1|0)$")
  message(FATAL_ERROR "BWLER_CUDA is '${wanted}'; set it to ON, OFF or AUTO.")
endif()

# Sets `nvcc` to a compiler that works, or else `reason` to why there is none.
function(find_working_nvcc)
  if(CMAKE_CUDA_COMPILER)
    set(found ${CMAKE_CUDA_COMPILER})
  elseif(NOT "$ENV{CUDACXX}" STREQUAL "")
    set(found $ENV{CUDACXX})
  else()
    find_program(found nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH PATHS /usr/local/cuda
                 PATH_SUFFIXES bin NO_CACHE)
  endif()
  if(NOT found OR (IS_ABSOLUTE "${found}" AND NOT EXISTS "${found}"))
    set(reason "nvcc was not found" PARENT_SCOPE)
    return()
  endif()

  set(host "$ENV{CUDAHOSTCXX}")
  if(NOT host)
    set(host "${CMAKE_CUDA_HOST_COMPILER}")
  endif()
  list(TRANSFORM host PREPEND "-ccbin=")
  set(probe ${PROJECT_BINARY_DIR}/probe.cu)
  file(WRITE ${probe} "#include <stdexcept>\n#include <string>\n"
                      "static_assert(CUDART_VERSION >= 12000, \"bwler needs CUDA 12 or later\");\n"
                      "__global__ void kernel() {}\nint main() { kernel<<<1, 1>>>(); }\n")
  execute_process(COMMAND ${found} ${host} -std=c++17 ${probe} -o ${probe}.out
                  RESULT_VARIABLE failed OUTPUT_VARIABLE log ERROR_VARIABLE log)
  if(failed)
    message(STATUS "${found} said: ${failed} ${log}")
    set(reason "nvcc is older than CUDA 12 or cannot use the host compiler (see CUDAHOSTCXX)"
        PARENT_SCOPE)
  else()
    set(nvcc ${found} PARENT_SCOPE)
  endif()
endfunction()

# Sets `local` to this machine's GPUs that the kernels can run on, and `too_old` to the others.
function(find_gpus)
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
                  RESULT_VARIABLE failed OUTPUT_VARIABLE found ERROR_QUIET)
  if(NOT failed)
    string(REPLACE "." "" found "${found}")
    string(REGEX MATCHALL "[0-9]+" found "${found}")
    foreach(architecture IN LISTS found)
      if(architecture LESS oldest_architecture)
        list(APPEND too_old ${architecture})
      else()
        list(APPEND local ${architecture})
      endif()
    endforeach()
  endif()
  set(local ${local} PARENT_SCOPE)
  set(too_old ${too_old} PARENT_SCOPE)
endfunction()

# The local GPUs if nvcc knows them all, and else the usual list.
function(choose_architectures result)
  execute_process(COMMAND ${nvcc} --list-gpu-arch OUTPUT_VARIABLE known)
  string(REGEX MATCHALL "[0-9]+" known "${known}")
  set(unknown ${local})
  list(REMOVE_ITEM unknown ${known})
  if(local AND NOT unknown)
    set(chosen ${local})
  else()
    foreach(architecture IN LISTS usual_architectures)
      if(architecture IN_LIST known)
        list(APPEND chosen ${architecture})
      endif()
    endforeach()
  endif()
  list(REMOVE_DUPLICATES chosen)
  list(SORT chosen COMPARE NATURAL)
  list(GET chosen 0 oldest)
  list(TRANSFORM chosen APPEND "-real")
  set(${result} ${chosen} ${oldest}-virtual PARENT_SCOPE)
endfunction()

if(NOT CMAKE_CUDA_ARCHITECTURES AND NOT "$ENV{CMAKE_CUDA_ARCHITECTURES}" STREQUAL "")
  set(CMAKE_CUDA_ARCHITECTURES "$ENV{CMAKE_CUDA_ARCHITECTURES}")
elseif(NOT CMAKE_CUDA_ARCHITECTURES AND NOT "$ENV{CUDAARCHS}" STREQUAL "")
  set(CMAKE_CUDA_ARCHITECTURES "$ENV{CUDAARCHS}")
endif()

find_gpus()
set(remedy "Set CUDACXX to a working nvcc")
if(wanted MATCHES "OFF|0")
  set(reason "BWLER_CUDA was OFF")
elseif(too_old AND NOT local AND NOT CMAKE_CUDA_ARCHITECTURES)
  list(GET too_old 0 architecture)
  set(reason "the GPU is sm_${architecture}, and the kernels need sm_${oldest_architecture}")
  set(remedy "Set CMAKE_CUDA_ARCHITECTURES to build for another machine")
else()
  find_working_nvcc()
endif()

if(NOT nvcc)
  if(wanted MATCHES "ON|1")
    message(FATAL_ERROR "BWLER_CUDA is ON, but ${reason}. ${remedy}, or unset BWLER_CUDA to "
                        "build for the CPU alone.")
  endif()
  set(cuda_note "built for the CPU only because ${reason}")
  message(NOTICE "bwler: ${cuda_note}")
  return()
endif()

if(NOT CMAKE_CUDA_ARCHITECTURES)
  choose_architectures(CMAKE_CUDA_ARCHITECTURES)
endif()
string(REGEX MATCHALL "[0-9]+" numbers "${CMAKE_CUDA_ARCHITECTURES}")
foreach(architecture IN LISTS numbers)
  if(architecture LESS oldest_architecture)
    message(FATAL_ERROR "CMAKE_CUDA_ARCHITECTURES has ${architecture}, and the kernels need "
                        "${oldest_architecture} or later. Leave it out, or set BWLER_CUDA=OFF.")
  endif()
endforeach()
set(CMAKE_CUDA_COMPILER ${nvcc})
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_STANDARD_REQUIRED ON)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
# The static runtime opens the driver on first use, so the module imports where there is none.
set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
enable_language(CUDA)

file(GLOB cuda_sources CONFIGURE_DEPENDS csrc/cuda/*.cu)
add_library(bwler_cuda STATIC ${cuda_sources})
target_compile_options(bwler_cuda PRIVATE -Xcompiler=-Wall,-Wextra -Xptxas=--warn-on-spills)
if(BWLER_WERROR)
  target_compile_options(bwler_cuda PRIVATE --Werror=all-warnings -Xptxas=--warning-as-error)
endif()
list(JOIN CMAKE_CUDA_ARCHITECTURES " " architectures)
target_compile_definitions(bwler_cuda INTERFACE BWLER_CUDA_ARCHITECTURES="${architectures}")
# Keeps this runtime's symbols apart from those of the runtime that torch loads.
target_link_options(bwler_cuda INTERFACE LINKER:--exclude-libs,ALL)

set(cuda_note "compiled by nvcc ${CMAKE_CUDA_COMPILER_VERSION}")
message(NOTICE "bwler: CUDA kernels are ${cuda_note} for ${architectures}")
