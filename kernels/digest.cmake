# Writes OUTPUT, a header with the digest that `digest` in batched_expm/_contract.py computes.
file(GLOB headers ${CMAKE_CURRENT_LIST_DIR}/algorithm/*/*.h ${CMAKE_CURRENT_LIST_DIR}/contract/*.h)
foreach(header IN LISTS headers)
  file(SHA256 ${header} one)
  string(APPEND all ${one})
endforeach()
string(SHA256 digest ${all})
file(WRITE ${OUTPUT} "#define BE_DIGEST \"${digest}\"\n")
