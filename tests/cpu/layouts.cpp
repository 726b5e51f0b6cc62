// Compiles only if kernels/bindings/xla.h agrees with the header that jaxlib ships.
#include "bindings/xla.h"
#include "xla/ffi/api/c_api.h"

#define MATCH(Ours, ours, Theirs, theirs)                          \
  static_assert(offsetof(Ours, ours) == offsetof(Theirs, theirs)); \
  static_assert(sizeof(Ours::ours) == sizeof(Theirs::theirs))
#define SAME(Ours, ours, Theirs, theirs) MATCH(xla::Ours, ours, XLA_FFI_##Theirs, theirs)

static_assert(xla::major_version == XLA_FFI_API_MAJOR && xla::minor_version <= XLA_FFI_API_MINOR);
static_assert(xla::command_buffer_compatible == XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE);
static_assert(xla::internal == XLA_FFI_Error_Code_INTERNAL);
static_assert(xla::query_type == XLA_FFI_Extension_Metadata);
static_assert(xla::invalid_argument == XLA_FFI_Error_Code_INVALID_ARGUMENT);
static_assert(xla::resource_exhausted == XLA_FFI_Error_Code_RESOURCE_EXHAUSTED);
static_assert(xla::text_type == XLA_FFI_AttrType_STRING);
static_assert(xla::float32 == XLA_FFI_DataType_F32 && xla::float64 == XLA_FFI_DataType_F64);
static_assert(xla::complex64 == XLA_FFI_DataType_C64 && xla::complex128 == XLA_FFI_DataType_C128);

SAME(Buffer, dtype, Buffer, dtype);
SAME(Attributes, count, Attrs, size);
SAME(Attributes, types, Attrs, types);
SAME(Header, extension, CallFrame, extension_start);
SAME(Version, major, Api_Version, major_version);
SAME(Version, minor, Api_Version, minor_version);
SAME(Description, version, Metadata, api_version);
SAME(Description, traits, Metadata, traits);
SAME(Query, type, Extension_Base, type);
SAME(Query, answer, Metadata_Extension, metadata);
SAME(Buffer, data, Buffer, data);
SAME(Buffer, rank, Buffer, rank);
SAME(Buffer, shape, Buffer, dims);
SAME(Buffers, count, Args, size);
SAME(Buffers, items, Args, args);
SAME(Buffers, items, Rets, rets);
SAME(Text, start, ByteSpan, ptr);
SAME(Text, length, ByteSpan, len);
SAME(Attributes, texts, Attrs, attrs);
SAME(Failure, message, Error_Create_Args, message);
SAME(Failure, code, Error_Create_Args, errc);
SAME(Runtime, make_error, Api, XLA_FFI_Error_Create);
SAME(Runtime, get_stream, Api, XLA_FFI_Stream_Get);
SAME(Runtime, get_device, Api, XLA_FFI_DeviceOrdinal_Get);
SAME(Question<void*>, context, Stream_Get_Args, ctx);
SAME(Question<void*>, answer, Stream_Get_Args, stream);
SAME(Question<int>, answer, DeviceOrdinal_Get_Args, device_ordinal);
SAME(Frame, context, CallFrame, ctx);
SAME(Frame, runtime, CallFrame, api);
SAME(Frame, operands, CallFrame, args);
SAME(Frame, results, CallFrame, rets);
SAME(Frame, attributes, CallFrame, attrs);
