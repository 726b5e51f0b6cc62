// Compiles only if kernels/xla.h and dlpack.h agree with the headers that jaxlib and PyTorch ship.
#include "ATen/dlpack.h"
#include "dlpack.h"
#include "xla.h"
#include "xla/ffi/api/c_api.h"

#define MATCH(Ours, ours, Theirs, theirs)                          \
  static_assert(offsetof(Ours, ours) == offsetof(Theirs, theirs)); \
  static_assert(sizeof(Ours::ours) == sizeof(Theirs::theirs))
#define SAME(Ours, ours, Theirs, theirs) MATCH(xla::Ours, ours, XLA_FFI_##Theirs, theirs)

static_assert(dlpack::major_version == DLPACK_MAJOR_VERSION);
static_assert(dlpack::real_code == kDLFloat && dlpack::complex_code == kDLComplex);
static_assert(sizeof(dlpack::View) == sizeof(DLTensor));

MATCH(dlpack::View, data, DLTensor, data);
MATCH(dlpack::View, rank, DLTensor, ndim);
MATCH(dlpack::View, code, DLTensor, dtype.code);
MATCH(dlpack::View, bits, DLTensor, dtype.bits);
MATCH(dlpack::View, shape, DLTensor, shape);
MATCH(dlpack::View, stride, DLTensor, strides);
MATCH(dlpack::View, byte_offset, DLTensor, byte_offset);
MATCH(dlpack::Exchange, major, DLPackExchangeAPI, header.version.major);
MATCH(dlpack::Exchange, view, DLPackExchangeAPI, dltensor_from_py_object_no_sync);

static_assert(xla::major_version == XLA_FFI_API_MAJOR && xla::minor_version <= XLA_FFI_API_MINOR);
static_assert(xla::query_type == XLA_FFI_Extension_Metadata);
static_assert(xla::invalid_argument == XLA_FFI_Error_Code_INVALID_ARGUMENT);
static_assert(xla::resource_exhausted == XLA_FFI_Error_Code_RESOURCE_EXHAUSTED);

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
SAME(Frame, runtime, CallFrame, api);
SAME(Frame, operands, CallFrame, args);
SAME(Frame, results, CallFrame, rets);
SAME(Frame, attributes, CallFrame, attrs);
