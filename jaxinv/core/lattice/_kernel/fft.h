// Spectra of real series, for products modulo z^2P + 1, where P is a power of two.
//
// As in core/_series.py, a series of 2P terms is folded into P complex ones by setting z^P = i. The
// FFT then splits z^p - w² into z^(p/2) - w and z^(p/2) + w, down to p = 1. Only products are taken,
// so the points may stay in the order in which they come out.
#pragma once

#include <cmath>
#include <vector>

#include "numbers.h"

namespace lattice {

// P for a product of `terms` terms: half the next power of two.
inline Index points_for(Index terms) {
  Index points = 4;
  while (2 * points < terms) points *= 2;
  return points;
}

// Node 1 has the modulus z^P - i, and node j splits into 2j and 2j + 1. For z^p - v⁴ it holds:
template <class T>
struct Twiddles { Complex<T> v, v2, v3; };

template <class T>
const Twiddles<T>* twiddles(Index points) {
  thread_local std::vector<Twiddles<T>> table(1);  // the same for every P, so it only grows
  for (Index node = table.size(); node < points / 2; ++node) {
    long double turns = 0, weight = 0.5L;
    for (Index j = node; j > 1; j /= 2, weight /= 2) turns += j % 2 * weight;
    long double angle = std::acos(0.0L) * (turns + weight / 2);
    auto power = [&](int k) { return Complex<T>{T(std::cos(k * angle)), T(std::sin(k * angle))}; };
    table.push_back({power(1), power(2), power(3)});
  }
  return table.data();
}

// Two splits at once, of a node of 4q points; or their inverse, times 4.
template <bool Inverse, class T, class Get, class Put>
inline void radix4(Index q, Twiddles<T> w, Get get, Put put) {
  for (Index t = 0; t < q; ++t) {
    const auto x0 = get(t), x1 = get(t + q), x2 = get(t + 2 * q), x3 = get(t + 3 * q);
    if constexpr (Inverse) {
      const auto p = x0 + x1, r = x0 - x1, s = x2 + x3, u = times_i(x2 - x3);
      put(t, p + s), put(t + 2 * q, (p - s) * conjugate(w.v2));
      put(t + q, (r - u) * conjugate(w.v)), put(t + 3 * q, (r + u) * conjugate(w.v3));
    } else {
      const auto y1 = x1 * w.v, y3 = x3 * w.v3, r = y1 + y3, u = times_i(y1 - y3);
      const auto y2 = x2 * w.v2, p = x0 + y2, s = x0 - y2;
      put(t, p + r), put(t + q, p - r), put(t + 2 * q, s + u), put(t + 3 * q, s - u);
    }
  }
}

// One split, of a node of 2q points; or its inverse, times 2.
template <bool Inverse, class T, class Get, class Put>
inline void radix2(Index q, Twiddles<T> w, Get get, Put put) {
  for (Index t = 0; t < q; ++t) {
    const auto x0 = get(t), x1 = Inverse ? get(t + q) : get(t + q) * w.v2;
    put(t, x0 + x1), put(t + q, Inverse ? (x0 - x1) * conjugate(w.v2) : x0 - x1);
  }
}

// By member, since GCC copies a whole struct in halves of a vector, which stalls the next load.
template <class V>
auto reader(const Complex<V>* x) { return [x](Index t) { return Complex<V>{x[t].re, x[t].im}; }; }
template <class V>
auto writer(Complex<V>* x) { return [x](Index t, Complex<V> y) { x[t].re = y.re, x[t].im = y.im; }; }

// All splits below `count` neighbouring nodes of 4^k points, depth first so as to stay in cache.
template <bool Inverse, class V, class T>
void split(Complex<V>* x, Index points, const Twiddles<T>* table, Index first, Index count) {
  for (Index node = first; points > 1 && node < first + count; ++node, x += points) {
    if (!Inverse) radix4<false>(points / 4, table[node], reader(x), writer(x));
    if (points > 16) split<Inverse>(x, points / 4, table, 4 * node, 4);
    for (Index k = 0; points == 16 && k < 4; ++k)
      radix4<Inverse>(1, table[4 * node + k], reader(x + 4 * k), writer(x + 4 * k));
    if (Inverse) radix4<true>(points / 4, table[node], reader(x), writer(x));
  }
}

// From get(t) into x; or from x, which it uses up, to put(t, y) with y too large by `points`.
template <bool Inverse, class V, class Get, class Put>
void fft(Complex<V>* x, Index points, Get get, Put put) {
  const auto* table = twiddles<Scalar<V>>(points);
  const Index radix = __builtin_ctzll(points) % 2 ? 2 : 4;
  if (Inverse) split<true>(x, points / radix, table, radix, radix);
  if (radix == 2) radix2<Inverse>(points / 2, table[1], get, put);
  else radix4<Inverse>(points / 4, table[1], get, put);
  if (!Inverse) split<false>(x, points / radix, table, radix, radix);
}

template <class V>
class Spectrum {
 public:
  Spectrum() = default;
  explicit Spectrum(Index points) : x_(points) {}
  // Of x[0], x[stride], ..., with `terms` at most 2 * points.
  Spectrum(const V* x, Index terms, Index points, Index stride = 1) : x_(points) {
    auto term = [=](Index t) { return t < terms ? x[t * stride] : V{}; };
    auto folded = [=](Index t) { return Complex<V>{term(t), term(t + points)}; };
    fft<false>(x_.data(), points, folded, writer(x_.data()));
  }
  Index points() const { return x_.size(); }
  Complex<V> operator[](Index k) const { return reader(x_.data())(k); }
  void set(Index k, Complex<V> y) { writer(x_.data())(k, y); }
  // Writes the first `terms` coefficients, and uses the spectrum up.
  void to_series(V* x, Index terms, Index stride = 1) {
    const Index p = points();
    const Scalar<V> scale = 1.0 / p;
    fft<true>(x_.data(), p, reader(x_.data()), [=](Index t, Complex<V> y) {
      if (t < terms) x[t * stride] = y.re * scale;
      if (t + p < terms) x[(t + p) * stride] = y.im * scale;
    });
  }

 private:
  Series<Complex<V>> x_;
};

// The transform is linear, so values and changes take it apart, which spares registers.
template <class V, bool I>
class Spectrum<Dual<V, I>> {
 public:
  Spectrum() = default;
  explicit Spectrum(Index points) : value_(points), change_(points) {}
  Spectrum(const Dual<V, I>* x, Index terms, Index points)
      : value_(parts(x), terms, points, 2), change_(parts(x) + 1, terms, points, 2) {}
  Index points() const { return value_.points(); }
  Dual<Complex<V>, I> operator[](Index k) const { return {value_[k], change_[k]}; }
  void set(Index k, Dual<Complex<V>, I> y) { value_.set(k, y.value), change_.set(k, y.change); }
  void to_series(Dual<V, I>* x, Index terms) {
    V* both = reinterpret_cast<V*>(x);
    value_.to_series(both, terms, 2), change_.to_series(both + 1, terms, 2);
  }

 private:
  static const V* parts(const Dual<V, I>* x) { return reinterpret_cast<const V*>(x); }
  Spectrum<V> value_, change_;
};

}  // namespace lattice
