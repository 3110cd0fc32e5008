// The O(n²) recursions, for traces on which divide and conquer would lose digits.
#pragma once

#include <cmath>

#include "series.h"

namespace lattice {

// The downgoing wave at the top: a unit impulse, less what a free surface sends back.
template <class N>
Series<N> downgoing(const Series<N>& response, bool free_surface) {
  Series<N> down(response.size(), [&](Index t) { return free_surface ? -response[t] : N{}; });
  down[0] = down[0] + one<N>();
  return down;
}

// Waves are kept by ray: down[t] left the top at sample t, and up[j] gets there at sample j. They
// meet at interface j - t. This visits the meetings of one instant j + t that the record can hear.
template <class Visit>
inline void meetings(Index instant, Index samples, Visit visit) {
  for (Index t = std::max<Index>(0, instant - samples + 1); 2 * t <= instant; ++t)
    visit(t, instant - t, instant - 2 * t);
}

template <class N>
struct Waves { Series<N> down, up; };

// Steps the waves through time, which keeps its digits in any medium. `up` is the response.
template <class N>
Waves<N> simulate(const Series<N>& r, bool free_surface) {
  const Index n = r.size();
  Waves<N> waves{zeros<N>(n), zeros<N>(n)};
  N *down = waves.down.data(), *up = waves.up.data();
  down[0] = one<N>();
  for (Index instant = 0; instant < 2 * n - 1; ++instant) {
    if (Index t = instant / 2; free_surface && instant % 2 == 0)
      down[t] = (down[t] - (one<N>() - r[0]) * up[t]) / (one<N>() + r[0]);
    meetings(instant, n, [&](Index t, Index j, Index k) {
      const N scattered = r[k] * (down[t] - up[j]);
      down[t] = down[t] + scattered, up[j] = up[j] + scattered;
    });
  }
  return waves;
}

// The transposed Jacobian of `simulate` without a free surface, by the adjoint-state method. No
// instant is stored: scattering conserves energy, so it is as stable backwards as forwards.
template <class V>
Series<V> simulate_transposed(const Series<V>& r, Series<V> up_weight) {
  const Index n = r.size();
  Waves<V> waves = simulate(r, false);
  Series<V> down_weight = zeros<V>(n), gradient = zeros<V>(n);
  for (Index instant = 2 * n - 2; instant >= 0; --instant) {
    meetings(instant, n, [&](Index t, Index j, Index k) {
      const V difference = waves.down[t] - waves.up[j], weight = down_weight[t] + up_weight[j];
      gradient[k] += difference * weight;
      waves.down[t] -= r[k] * difference, waves.up[j] -= r[k] * difference;
      down_weight[t] += r[k] * weight, up_weight[j] -= r[k] * weight;
    });
  }
  return gradient;
}

// Calls visit(k, row) with each row of the Jacobian of stripping, by lag: the change of r[k] is the
// sum of row[lag] times that of response[k - lag]. See `gains` in ../_errors.py.
template <class V, class Visit>
void jacobian_rows(const Series<V>& r, const Series<V>& response, bool free_surface, Visit visit) {
  const Index n = r.size();
  Series<V> aa = zeros<V>(n), ac_buffer = zeros<V>(2 * n), cc_buffer = zeros<V>(3 * n), row(n);
  aa[0] = one<V>();
  if (free_surface) {
    const Series<V> down = downgoing(response, true);
    for (int power = 0; power < 2; ++power) long_division(aa.data(), down.data(), n);
  }
  for (Index k = 0; k < n; ++k) {
    V *ac = ac_buffer.data() + n - k, *cc = cc_buffer.data() + 2 * (n - k);  // delayed by sliding
    const V rk = r[k], square = rk * rk, scale = 1 / (1 - square);
    for (Index lag = 0, end = free_surface ? n : std::min(n, 2 * k + 1); lag < end; ++lag) {
      const V x = aa[lag], y = ac[lag], z = cc[lag], cross = 2 * rk * y;
      row[lag] = x + cross + z;
      aa[lag] = (x + cross + square * z) * scale;
      ac[lag] = (rk * (x + z) + (1 + square) * y) * scale;
      cc[lag] = (square * x + cross + z) * scale;
    }
    visit(k, row);
  }
}

template <class V>
V square_root(V x) {
  if constexpr (kLanes<V> == 1) return std::sqrt(x);
  else for (int i = 0; i < kLanes<V>; ++i) x[i] = std::sqrt(x[i]);
  return x;
}

// The standard deviations of r and of 2 cumsum(artanh r), for white noise of unit size.
template <class V>
struct Gains { Series<V> single, summed; };

template <class V>
Gains<V> gains(const Series<V>& r, const Series<V>& response, bool free_surface) {
  const Index n = r.size();
  const V largest = broadcast<V>(std::numeric_limits<Scalar<V>>::max());
  Gains<V> gains{Series<V>(n), Series<V>(n)};
  Series<V> total = zeros<V>(n);
  jacobian_rows(r, response, free_surface, [&](Index k, const Series<V>& row) {
    const V scale = 2 / (1 - r[k] * r[k]);
    V single{}, summed{};
    for (Index lag = 0; lag <= k; ++lag) {
      const V sum = total[k - lag] += scale * row[lag];
      single += row[lag] * row[lag], summed += sum * sum;
    }
    gains.single[k] = square_root(smaller(single, largest));
    gains.summed[k] = square_root(smaller(summed, largest));
  });
  return gains;
}

}  // namespace lattice
