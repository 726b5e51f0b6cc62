cmake_minimum_required(VERSION 3.26)
project(batched_expm LANGUAGES NONE)

option(BATCHED_EXPM_ALL_BUILDS "Build for every instruction set, and not only this machine's widest" OFF)
option(BATCHED_EXPM_CHECKED "Build under the address and undefined-behaviour sanitizers" OFF)

# The CUDA kernel is compiled on the user's machine at first use, so it ships as source.
install(DIRECTORY algorithm contract cuda spaces DESTINATION batched_expm/_source)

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
# The source says which products are fused with a sum; see `fused_add` in spaces/number.h.
add_compile_options(-Wall -Wextra -Wno-psabi -ffp-contract=off -fno-tree-vectorize)
if(CMAKE_CXX_COMPILER_ID MATCHES Clang)  # a mask may be a vector or a bool
  add_compile_options(-Wno-unknown-warning-option -Wno-bitwise-instead-of-logical)
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # copies of loops and functions slow both code and build
  add_compile_options(
    -fno-unswitch-loops -fno-split-loops -fno-split-paths -fno-loop-unroll-and-jam
    -fno-predictive-commoning -fno-ipa-cp-clone -fno-partial-inlining
    --param=max-inline-insns-single=60)
  # These passes, and collecting garbage early, cost the build a tenth of its time for no gain.
  add_compile_options(
    -fno-schedule-insns2 -fno-gcse -fno-gcse-after-reload -fno-rerun-cse-after-loop -fno-ipa-icf
    -fno-tree-partial-pre -fno-version-loops-for-strides -fno-loop-interchange
    -fno-tree-loop-distribution --param=ggc-min-heapsize=400000)
endif()

# Ninja would start more compilers than there are cores.
include(ProcessorCount)
ProcessorCount(cores)
if(cores)
  set_property(GLOBAL APPEND PROPERTY JOB_POOLS compilers=${cores})
  set(CMAKE_JOB_POOL_COMPILE compilers)
endif()

# CMake's own folder is cleared whenever pip builds in a new environment, and this one's is not.
add_subdirectory(cpu)
