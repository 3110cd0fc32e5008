// Layer stripping: Schur's recursion, and its divide and conquer (Ammar and Gragg 1988).
#pragma once

#include <cmath>

#include "transfer.h"

namespace lattice {

template <class N>
class Schur {
  using V = Value<N>;

 public:
  // Blocks of up to `leaf` samples take the plain recursion.
  explicit Schur(Index leaf) : leaf_(leaf) {}

  // Writes r, which is 0 from a breakdown on, and returns the spectra of its stack.
  Spectra<N> strip(const N* down, const N* up, Index samples, N* r) {
    const Index half = points_for(samples), rest = samples - half;
    if (samples <= leaf_) return {strip_leaf(down, up, samples, r), half};
    const Spectra<N> upper(strip_block(down, up, half, r), half);
    const Stack<N> waves = continue_below(upper, down, up, samples);
    Spectra<N> lower(strip_block(waves.a.data(), waves.b.data(), rest, r + half), half);
    cascade(upper, lower, lower);
    return lower;
  }

  V unbroken{};  // how many coefficients lie above a breakdown

 private:
  Stack<N> strip_block(const N* down, const N* up, Index samples, N* r) {
    if (samples <= leaf_) return strip_leaf(down, up, samples, r);
    return strip(down, up, samples, r).to_stack(samples);
  }

  // down = a* down - b* up, and up = (a up - b down) / delay, in the places of a and b.
  static Stack<N> continue_below(const Spectra<N>& stack, const N* down, const N* up, Index samples) {
    const Index half = stack.a.points();
    Spectra<N> waves(down, up, samples, half);
    for (Index k = 0; k < half; ++k) {
      const auto a = stack.a[k], b = stack.b[k], d = waves.a[k], u = waves.b[k];
      waves.a.set(k, conjugate(a) * d - conjugate(b) * u);
      waves.b.set(k, times_i(b * d - a * u));
    }
    return waves.to_stack(samples - half);
  }

  // A few coefficients follow from as many samples, and then take the waves down in one pass.
  Stack<N> strip_leaf(const N* top_down, const N* top_up, Index samples, N* r) {
    constexpr int stages = kStages<N>;
    // A derivative divides by the square of the leading downgoing sample.
    const Scalar<V> faintest = std::sqrt(std::numeric_limits<Scalar<V>>::min());
    Series<N> down(samples + stages, [&](Index t) { return t < samples ? top_down[t] : N{}; });
    Series<N> up(samples + stages, [&](Index t) { return t < samples ? top_up[t] : N{}; });
    StackBuilder<N> builder(samples);
    V alive = alive_, count = unbroken;
    for (Index k = 0; k < samples; k += stages) {
      N d[stages], u[stages], found[stages], negated[stages];
      for (int s = 0; s < stages; ++s) d[s] = down[k + s], u[s] = up[k + s];
      for (int s = 0; s < stages; ++s) {
        found[s] = N{};
        if (k + s >= samples) continue;
        alive = keep((magnitude(value(u[s])) < value(d[0])) & (value(d[0]) > faintest), alive);
        count += alive;
        r[k + s] = found[s] = keep(alive > 0, u[s] / d[0]);
        for (int t = s; t < stages; ++t) {
          const N before = u[t];
          u[t] = before - found[s] * d[t - s], d[t - s] = d[t - s] - found[s] * before;
        }
      }
      for (int s = 0; s < stages; ++s) negated[s] = -found[s];
      lattice_filter(negated, up.data() + k, down.data() + k, samples - k);
      builder.add(found);
    }
    alive_ = alive, unbroken = count;
    return builder.stack();
  }

  Index leaf_;
  V alive_ = one<V>();
};

}  // namespace lattice
