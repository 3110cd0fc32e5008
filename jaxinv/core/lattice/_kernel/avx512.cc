// The kernels for x86-64 with AVX-512. It is loaded only if `jaxinv_has_avx512` allows.
#include "handler.h"

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_lattice, lattice::handle<64>, lattice::signature());

#pragma GCC visibility pop
