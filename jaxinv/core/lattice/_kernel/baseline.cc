// The kernels for any processor: vectors of 16 bytes, as in SSE2 and Neon.
#include "handler.h"

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_lattice, lattice::handle<16>, lattice::signature());

extern "C" int jaxinv_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}

#pragma GCC visibility pop
