// The number types. Each algorithm is written once, for one trace. Run on `Lanes` it treats several
// traces at a time, none of which can affect another; run on `Dual` it gives its own derivative.
#pragma once

#include <algorithm>
#include <type_traits>

#include "storage.h"

namespace lattice {

// One number from each of several traces, as a vector of GCC and Clang. A plain float or double
// serves as a vector of one lane.
template <class T, int Bytes>
struct Vector {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, int Bytes>
using Lanes = typename Vector<T, Bytes>::type;

template <class V>
auto lane(V x, [[maybe_unused]] int i) {
  if constexpr (std::is_arithmetic_v<V>) return x; else return x[i];
}
template <class V>
using Scalar = decltype(lane(V{}, 0));
template <class V>
constexpr int kLanes = sizeof(V) / sizeof(Scalar<V>);

template <class V> V broadcast(double x) { return Scalar<V>(x) - V{}; }
template <class V> V magnitude(V x) { return x < 0 ? -x : x; }
template <class V> V larger(V x, V y) { return x > y ? x : y; }
template <class V> V smaller(V x, V y) { return x < y ? x : y; }
template <class V> V conjugate(V x) { return x; }
template <class V> V value(V x) { return x; }
template <class Mask, class V> V keep(Mask mask, V x) { return mask ? x : V{}; }

template <class Mask>
bool any(Mask mask) {
  for (int i = 0; i < kLanes<Mask>; ++i)
    if (lane(mask, i)) return true;
  return false;
}

template <class V>
struct Complex {
  V re, im;
  friend Complex operator+(Complex x, Complex y) { return {x.re + y.re, x.im + y.im}; }
  friend Complex operator-(Complex x, Complex y) { return {x.re - y.re, x.im - y.im}; }
  friend Complex operator-(Complex x) { return {-x.re, -x.im}; }
  template <class U>
  Complex operator*(Complex<U> y) const { return {re * y.re - im * y.im, re * y.im + im * y.re}; }
};
template <class V> Complex<V> conjugate(Complex<V> x) { return {x.re, -x.im}; }
template <class V> Complex<V> times_i(Complex<V> x) { return {-x.im, x.re}; }

// value + ε change, with ε² = 0. If ε is imaginary, conjugation reverses the change.
template <class V, bool Imaginary = false>
struct Dual {
  V value, change;
  friend Dual operator+(Dual x, Dual y) { return {x.value + y.value, x.change + y.change}; }
  friend Dual operator-(Dual x, Dual y) { return {x.value - y.value, x.change - y.change}; }
  friend Dual operator-(Dual x) { return {-x.value, -x.change}; }
  friend Dual operator*(Dual x, Dual y) {
    return {x.value * y.value, x.value * y.change + x.change * y.value};
  }
  friend Dual operator/(Dual x, Dual y) {
    V quotient = x.value / y.value;
    return {quotient, (x.change - quotient * y.change) / y.value};
  }
};
template <class V, bool I> V value(Dual<V, I> x) { return x.value; }
template <class V, bool I>
Dual<V, I> conjugate(Dual<V, I> x) {
  return {conjugate(x.value), I ? -conjugate(x.change) : conjugate(x.change)};
}
template <class V, bool I>
Dual<V, I> times_i(Dual<V, I> x) { return {times_i(x.value), times_i(x.change)}; }
template <class Mask, class V, bool I>
Dual<V, I> keep(Mask mask, Dual<V, I> x) { return {keep(mask, x.value), keep(mask, x.change)}; }

// N is lanes, or a dual of lanes, and Value<N> is those lanes.
template <class N>
using Value = decltype(value(N{}));
template <class N>
N one() {
  if constexpr (std::is_same_v<N, Value<N>>) return broadcast<N>(1);
  else return {one<Value<N>>(), Value<N>{}};
}

}  // namespace lattice
