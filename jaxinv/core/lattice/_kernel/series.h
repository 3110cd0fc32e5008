// Products and quotients of power series.
#pragma once

#include "fft.h"

namespace lattice {

// Up to here long division is quicker than halving; tuned with AVX2 on traces of 1,024 samples.
constexpr Index kDivisionLeaf = 128;

// The first `terms` coefficients of x y.
template <class V>
Series<V> multiply(const Series<V>& x, const Series<V>& y, Index terms) {
  const Index points = points_for(std::max(terms, x.size() + y.size() - 1));
  Spectrum<V> left(x.data(), x.size(), points), other;
  if (&x != &y) other = {y.data(), y.size(), points};
  const Spectrum<V>& right = &x == &y ? left : other;
  for (Index k = 0; k < points; ++k) left.set(k, left[k] * right[k]);
  Series<V> product(terms);
  left.to_series(product.data(), terms);
  return product;
}

// Terms `first` to `first + Block` of the quotient, in place. A block hides the latency of a sum.
template <int Block, class V>
void long_division(V* x, const V* divisor, V inverse, Index first) {
  V rest[Block];
  for (int i = 0; i < Block; ++i) rest[i] = x[first + i];
  for (Index t = 0; t < first; ++t)
    for (int i = 0; i < Block; ++i) rest[i] -= x[t] * divisor[first + i - t];
  for (int i = 0; i < Block; ++i) {
    x[first + i] = rest[i] *= inverse;
    for (int j = i + 1; j < Block; ++j) rest[j] -= rest[i] * divisor[j - i];
  }
}

template <class V>
void long_division(V* x, const V* divisor, Index terms) {
  const V inverse = 1 / divisor[0];
  Index t = 0;
  for (; t + 8 <= terms; t += 8) long_division<8>(x, divisor, inverse, t);
  for (; t < terms; ++t) long_division<1>(x, divisor, inverse, t);
}

// Divides the first half, takes what that explains from the second, and divides the second.
template <class V>
void divide_halves(V* x, Index terms, const Series<V>& divisor, Spectrum<V>* by_level) {
  if (terms <= kDivisionLeaf) return long_division(x, divisor.data(), terms);
  const Index half = points_for(terms);
  divide_halves(x, half, divisor, by_level);
  Spectrum<V>& known = by_level[__builtin_ctzll(half)];
  if (!known.points()) known = {divisor.data(), std::min(divisor.size(), 2 * half), half};
  Spectrum<V> product(x, half, half);
  for (Index k = 0; k < half; ++k) product.set(k, times_i(product[k] * known[k]));  // i = -1/z^half
  Series<V> explained(terms - half);
  product.to_series(explained.data(), terms - half);
  for (Index t = half; t < terms; ++t) x[t] += explained[t - half];
  divide_halves(x + half, terms - half, divisor, by_level);
}

// x / divisor, of equal lengths, in O(n log² n).
template <class V>
Series<V> divide(Series<V> x, const Series<V>& divisor) {
  Spectrum<V> by_level[std::numeric_limits<Index>::digits];
  divide_halves(x.data(), x.size(), divisor, by_level);
  return x;
}

}  // namespace lattice
