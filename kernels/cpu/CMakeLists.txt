# The extension: the driver, the bindings, and each worker for each build and dtype.
set(baseline_flags -DBE_VECTOR_BYTES=16)
set(avx2_flags -DBE_VECTOR_BYTES=32 -mavx2 -mfma)
set(avx512_flags -DBE_VECTOR_BYTES=64 -mavx2)
if(BATCHED_EXPM_CHECKED)
  add_compile_definitions(BE_CHECKED BE_QUICK_BUILD)
  add_compile_options(-Og -fsanitize=address,undefined -fno-sanitize-recover=undefined)
  add_link_options(-fsanitize=address,undefined)
else()
  list(APPEND avx512_flags -mfma -mavx512f -mavx512dq -mavx512vl -mtune=icelake-server)
endif()

include(CheckCXXSourceRuns)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" BE_X86)
set(builds baseline)
if(BE_X86 AND (BATCHED_EXPM_ALL_BUILDS OR BATCHED_EXPM_CHECKED OR CMAKE_CROSSCOMPILING))
  list(APPEND builds avx2 avx512)
elseif(BE_X86)
  foreach(build avx2 avx512)
    string(REPLACE 512 512vl feature ${build})
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"${feature}\"); }" BE_RUNS_${build})
    if(BE_RUNS_${build})
      set(builds ${build})
    endif()
  endforeach()
endif()

file(GLOB headers CONFIGURE_DEPENDS ../algorithm/*/*.h ../contract/*.h)
add_custom_command(OUTPUT digest.h DEPENDS ${headers} COMMAND ${CMAKE_COMMAND} -DOUTPUT=digest.h -P
                   ${PROJECT_SOURCE_DIR}/digest.cmake)

# The module stands outside the package, so that a checkout which shadows the package still finds it.
python_add_library(_batched_expm_cpu MODULE USE_SABI 3.11 WITH_SOABI digest.h
                   ../bindings/python.cpp ../bindings/xla.cpp
                   ../bindings/xla_cpu.cpp ../bindings/xla_cuda.cpp
                   arrays.cpp launch.cpp driver.cpp interrupt.cpp pool.cpp)
target_include_directories(_batched_expm_cpu PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
find_package(Threads REQUIRED)
target_link_libraries(_batched_expm_cpu PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

file(GLOB workers CONFIGURE_DEPENDS workers/*.cpp)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # a loop that is unrolled late keeps its matrices in memory
  set_source_files_properties(workers/expm.cpp PROPERTIES COMPILE_OPTIONS
                              $<$<NOT:$<BOOL:${BATCHED_EXPM_CHECKED}>>:--param=max-completely-peeled-insns=2000>)
endif()
foreach(build IN LISTS builds)
  target_compile_definitions(_batched_expm_cpu PRIVATE BE_HAS_${build})
  add_library(${build}_kalman OBJECT kalman_worker.cpp)
  target_compile_options(${build}_kalman PRIVATE ${${build}_flags} -DBE_BUILD=${build})
  target_link_libraries(_batched_expm_cpu PRIVATE ${build}_kalman)
  foreach(real float double)
    foreach(parts 1 2)
      set(suffix ${build}_${real}_${parts})
      add_library(${suffix} OBJECT ${workers})
      # Where little is inlined, one unit for all workers compiles their common stages only once.
      set_target_properties(${suffix} PROPERTIES UNITY_BUILD ${BATCHED_EXPM_CHECKED})
      target_compile_options(${suffix} PRIVATE ${${build}_flags})
      target_compile_definitions(${suffix} PRIVATE BE_SUFFIX=${suffix} BE_REAL=${real} BE_PARTS=${parts})
      target_link_libraries(_batched_expm_cpu PRIVATE ${suffix})
    endforeach()
  endforeach()
endforeach()
install(TARGETS _batched_expm_cpu DESTINATION .)
