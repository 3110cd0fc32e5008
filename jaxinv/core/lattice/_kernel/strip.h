// The kernels for `strip` in ../_guarded.py, for its derivatives, and for its standard deviations.
#pragma once

#include "group.h"
#include "plain.h"
#include "schur.h"

namespace lattice {

// The fields of `Summary` in ../_guarded.py.
enum Summary { kGain, kKnown, kAlive, kPrecise, kHard, kSummarySize };

// The rms over frequency of |a|² / transmission: about how much the deepest r amplifies errors.
template <class V>
V deepest_gain(const Spectra<V>& stack, const Series<V>& r, bool free_surface) {
  const Index points = stack.a.points();
  V sum{};
  for (Index k = 0; k < points; ++k) {
    const Complex<V> a = free_surface ? stack.a[k] + stack.b[k] : stack.a[k];
    const V power = a.re * a.re + a.im * a.im;
    sum += power * power;
  }
  return square_root(sum / Scalar<V>(points)) / transmission(r);
}

// The largest of 1 and the first `count` magnitudes.
template <class V>
V peak(const Series<V>& x, V count) {
  V size = one<V>();
  V depth{};
  for (Index t = 0; t < x.size(); ++t, depth += 1)
    size = larger(size, keep(depth < count, magnitude(x[t])));
  return size;
}

// A response to r and its summary.
template <class V>
void strip(const Group<V>& group) {
  const Call& call = group.call;
  Series<V> up = group.read(0);
  const Index n = up.size();
  const V known = count_finite(up), all = broadcast<V>(n);
  up = truncated(std::move(up), known);
  const Series<V> down = downgoing(up, call.free_surface);

  Series<V> r(n);
  Schur<V> fast(kLeaf);
  const Spectra<V> stack = fast.strip(down.data(), up.data(), n, r.data());
  V gain = deepest_gain(stack, r, call.free_surface), unbroken = fast.unbroken, precise = all;
  // An FFT spreads the rounding of its largest sample over all the others.
  const V hard = gain * peak(up, known) < broadcast<V>(call.hard_above) ? V{} : one<V>();

  if (any(hard > 0)) {
    Series<V> again(n);
    Schur<V> plain(n);
    plain.strip(down.data(), up.data(), n, again.data());
    const Gains<V> spread = gains(again, up, call.free_surface);
    const V size = peak(up, plain.unbroken), tolerable = broadcast<V>(call.tolerable_gain);
    unbroken = hard > 0 ? plain.unbroken : unbroken;
    gain = hard > 0 ? one<V>() : gain;
    for (Index k = n - 1; k >= 0; --k) {
      const auto counts = (hard > 0) & (Scalar<V>(k) < unbroken);
      const V worst = larger(spread.single[k], spread.summed[k] / 8) * size;
      r[k] = hard > 0 ? again[k] : r[k];
      gain = counts ? larger(gain, spread.single[k]) : gain;
      precise = (counts & (worst > tolerable)) ? broadcast<V>(k) : precise;
    }
  }
  const V summary[kSummarySize] = {gain, known, smaller(known, unbroken), precise, hard};
  group.write(0, truncated(std::move(r), summary[kAlive]).data());
  group.write(1, summary);
}

// The inputs of a derivative: the response, the two outputs above, and the vector to multiply.
template <class V>
struct StripPoint {
  explicit StripPoint(const Group<V>& group)
      : summary(group.read(2)), response(truncated(group.read(0), summary[kAlive])),
        vector(truncated(group.read(3), summary[kAlive])) {}
  Series<V> summary, response, vector;
};

template <class V>
void strip_jvp(const Group<V>& group) {
  const StripPoint<V> at(group);
  const Series<Dual<V>> up = duals(at.response, at.vector);
  const Series<Dual<V>> down = downgoing(up, group.call.free_surface);
  auto with_leaf = [&](Index leaf) {
    return [&, leaf] {
      Series<Dual<V>> r(up.size());
      Schur<Dual<V>>(leaf).strip(down.data(), up.data(), up.size(), r.data());
      return changes(r);
    };
  };
  Series<V> change = by_path(at.summary[kHard], with_leaf(kLeaf), with_leaf(up.size()));
  group.write(0, truncated(std::move(change), at.summary[kAlive]).data());
}

template <class V>
void strip_vjp(const Group<V>& group) {
  const bool free_surface = group.call.free_surface;
  const StripPoint<V> at(group);
  const Series<V> r = group.read(1);
  const Index n = r.size();
  // The Wronskian of the predictor a - zb and its imaginary change: `pull_back` in ../_fast.py.
  auto fast = [&] {
    using N = Dual<V, true>;
    const Series<N> turned(n, [&](Index k) { return N{r[k], at.vector[k] * (1 - r[k] * r[k])}; });
    const Stack<N> stack = transfer(turned.data(), n);
    auto predictor = [&](Index t) { return stack.a.or_zero(t) - stack.b.or_zero(t - 1); };
    const Series<V> lags =
        multiply(Series<V>(n + 1, [&](Index t) { return predictor(n - t).value; }),
                 Series<V>(n, [&](Index t) { return predictor(t + 1).change; }), 2 * n);
    const V scale = -1 / transmission(r);
    Series<V> wronskian(n, [&](Index t) { return (lags[2 * n - 1 - t] + lags.or_zero(t - 1)) * scale; });
    Series<V> divisor = downgoing(at.response, free_surface);
    for (Index t = 1; t < n; ++t) divisor[t] -= at.response[t - 1];
    // The transposed division runs backwards in time, from the last sample that is alive.
    wronskian = reversed(truncated(reversed(wronskian), at.summary[kAlive]));
    return reversed(divide(std::move(wronskian), multiply(divisor, divisor, n)));
  };
  auto plain = [&] {
    Series<V> gradient = zeros<V>(n);
    jacobian_rows(r, at.response, free_surface, [&](Index k, const Series<V>& row) {
      const auto alive = Scalar<V>(k) < at.summary[kAlive];
      for (Index lag = 0; lag <= k; ++lag) gradient[k - lag] += at.vector[k] * keep(alive, row[lag]);
    });
    return gradient;
  };
  group.write(0, truncated(by_path(at.summary[kHard], fast, plain), at.summary[kAlive]).data());
}

// r and the response to the two gains.
template <class V>
void strip_gains(const Group<V>& group) {
  const Gains<V> spread = gains(group.read(0), group.read(1), group.call.free_surface);
  group.write(0, spread.single.data());
  group.write(1, spread.summed.data());
}

}  // namespace lattice
