// E - I, the counterpart of batched_expm/_operations/expm1.py. The recipe's `less` takes I off.
#pragma once

#include "algorithm/expm.h"

namespace {

template <class Space>
using Expm1 = Expm<Space>;

}  // namespace
