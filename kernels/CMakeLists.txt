cmake_minimum_required(VERSION 3.26)
project(batched_expm LANGUAGES NONE)

option(BATCHED_EXPM_ALL_BUILDS "Build for instruction sets that this machine lacks, too" OFF)
option(BATCHED_EXPM_CHECKED "Build under the address and undefined-behaviour sanitizers" OFF)

# The CUDA kernel is compiled on the user's machine at first use, so it ships as source.
install(DIRECTORY algorithm cuda spaces DESTINATION batched_expm/_engines/source)

include(CheckLanguage)
if(CMAKE_CXX_COMPILER AND NOT EXISTS "${CMAKE_CXX_COMPILER}")
  unset(CMAKE_CXX_COMPILER CACHE)
endif()
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python COMPONENTS Interpreter Development.SABIModule)
endif()
if(WIN32 OR NOT Python_FOUND OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang"
   OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS 9)
  message(WARNING "The CPU kernel needs GCC or Clang 9+, POSIX threads and Python's headers. "
                  "Installing the portable engine alone.")
  return()
endif()

include_directories(.)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra -Wno-psabi -ffp-contract=fast -fno-tree-vectorize)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # copies of loops and functions slow both code and build
  add_compile_options(
    -fno-unswitch-loops -fno-split-loops -fno-split-paths -fno-loop-unroll-and-jam
    -fno-predictive-commoning -fno-ipa-cp-clone -fno-partial-inlining
    --param=max-inline-insns-single=60)
endif()

set(builds baseline)
set(baseline_flags -DBE_VECTOR_BYTES=16)
set(avx2_flags -DBE_VECTOR_BYTES=32 -mavx2 -mfma)
set(avx512_flags -DBE_VECTOR_BYTES=64 -mavx2 -mfma)
include(CheckCXXSourceRuns)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" BE_X86)
foreach(build avx2 avx512)
  string(REPLACE 512 512f feature ${build})
  if(BATCHED_EXPM_ALL_BUILDS OR BATCHED_EXPM_CHECKED OR CMAKE_CROSSCOMPILING)
    set(BE_HAS_${build} TRUE)
  elseif(BE_X86)
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"${feature}\"); }" BE_HAS_${build})
  endif()
  if(BE_X86 AND BE_HAS_${build})
    list(APPEND builds ${build})
  endif()
endforeach()
list(LENGTH builds count)
add_compile_definitions(BE_BUILDS=${count})
if(BATCHED_EXPM_CHECKED)
  add_compile_definitions(BE_CHECKED BE_QUICK_BUILD)
  add_compile_options(-Og -fsanitize=address,undefined -fno-sanitize-recover=undefined)
  add_link_options(-fsanitize=address,undefined)
else()
  list(APPEND avx512_flags -mavx512f -mavx512dq -mavx512vl -mtune=icelake-server)
endif()

# The module stands outside the package, so that a checkout which shadows the package still finds it.
python_add_library(_batched_expm_cpu MODULE USE_SABI 3.11 WITH_SOABI
                   bindings/python.cpp bindings/xla_cpu.cpp bindings/xla_cuda.cpp
                   cpu/launch.cpp cpu/driver.cpp cpu/interrupt.cpp cpu/pool.cpp)
find_package(Threads REQUIRED)
target_link_libraries(_batched_expm_cpu PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
foreach(build IN LISTS builds)
  foreach(real float double)
    foreach(parts 1 2)
      set(worker ${build}_${real}_${parts})
      add_library(${worker} OBJECT cpu/worker.cpp cpu/light_worker.cpp)
      target_compile_options(${worker} PRIVATE ${${build}_flags})
      target_compile_definitions(${worker} PRIVATE BE_WORKER=${worker} BE_REAL=${real} BE_PARTS=${parts})
      target_link_libraries(_batched_expm_cpu PRIVATE ${worker})
    endforeach()
  endforeach()
endforeach()
install(TARGETS _batched_expm_cpu DESTINATION .)
