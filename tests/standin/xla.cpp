// XLA on a CPU has no stream to give. This handler, written against jaxlib's own header, answers
// for it as XLA on a GPU would, and passes the call on to the real CUDA handler.
#include "xla/ffi/api/c_api.h"

extern "C" {

XLA_FFI_Handler* standin_real_handler;
void* standin_xla_stream;

XLA_FFI_Error* standin_xla_handler(XLA_FFI_CallFrame* frame) {
  XLA_FFI_Api api = *frame->api;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* question) -> XLA_FFI_Error* {
    question->stream = standin_xla_stream;
    return nullptr;
  };
  XLA_FFI_CallFrame passed = *frame;
  passed.api = &api;
  return standin_real_handler(&passed);
}

}  // extern "C"
