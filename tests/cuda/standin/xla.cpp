// XLA on a CPU has no stream to give. This handler, written against jaxlib's own header, answers
// for it as XLA on a GPU would, and passes the call on to the real CUDA handler.
#include "xla/ffi/api/c_api.h"

extern "C" {

XLA_FFI_Handler* standin_real_handler;
void* standin_xla_stream;

void standin_declare(uint64_t start, uint64_t bytes, bool writable);

static void declare(void* const* buffers, int64_t count, bool writable) {
  for (int64_t i = 0; i < count; ++i) {
    const auto& buffer = *static_cast<const XLA_FFI_Buffer*>(buffers[i]);
    uint64_t bytes = buffer.dtype == XLA_FFI_DataType_F32    ? 4
                     : buffer.dtype == XLA_FFI_DataType_C128 ? 16
                                                             : 8;
    for (int64_t axis = 0; axis < buffer.rank; ++axis) bytes *= buffer.dims[axis];
    standin_declare(uint64_t(buffer.data), bytes, writable);
  }
}

XLA_FFI_Error* standin_xla_handler(XLA_FFI_CallFrame* frame) {
  const XLA_FFI_Extension_Base* query = frame->extension_start;
  if (query && query->type == XLA_FFI_Extension_Metadata) return standin_real_handler(frame);
  declare(frame->args.args, frame->args.size, false);
  declare(frame->rets.rets, frame->rets.size, true);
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
