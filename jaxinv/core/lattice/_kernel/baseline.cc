// The kernels for any processor: vectors of 16 bytes, as in SSE2 and Neon.
#include "handler.h"

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_lattice, lattice::handle<16>, lattice::signature());

#ifdef __x86_64__
extern "C" int jaxinv_has_avx2() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

extern "C" int jaxinv_has_avx512() {
  return jaxinv_has_avx2() && __builtin_cpu_supports("avx512f") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}
#endif

#pragma GCC visibility pop
