// The rows of a call's arrays that share one vector.
#pragma once

#include <vector>

#include "numbers.h"

namespace lattice {

struct Array { void* data; Index width; };

struct Call {
  std::vector<Array> inputs, outputs;
  Index rows;
  bool free_surface;
  double hard_above;      // the amplification of rounding at which a trace takes the plain path
  double tolerable_gain;  // the amplification at which half the digits are lost
};

template <class V>
class Group {
 public:
  Group(const Call& call, Index first_row) : call(call), first_(first_row) {}

  Series<V> read(int input) const {
    const Array& array = call.inputs[input];
    const T* rows[kLanes<V>];
    for (int i = 0; i < kLanes<V>; ++i) rows[i] = row(array, i);
    return {array.width, [&](Index t) {
              if constexpr (kLanes<V> == 1) return rows[0][t];
              V x{};
              if constexpr (kLanes<V> > 1)
                for (int i = 0; i < kLanes<V>; ++i) x[i] = rows[i][t];
              return x;
            }};
  }

  void write(int output, const V* x) const {
    const Array array = call.outputs[output];
    T* rows[kLanes<V>];
    for (int i = 0; i < kLanes<V>; ++i) rows[i] = row(array, i);
    for (Index t = 0; t < array.width; ++t)
      for (int i = 0; i < kLanes<V>; ++i) rows[i][t] = lane(x[t], i);
  }

  const Call& call;

 private:
  using T = Scalar<V>;
  // Spare lanes repeat the last row.
  T* row(const Array& array, int i) const {
    return static_cast<T*>(array.data) + std::min(first_ + i, call.rows - 1) * array.width;
  }
  Index first_;
};

// In each lane, how many leading samples are finite.
template <class V>
V count_finite(const Series<V>& x) {
  V count = broadcast<V>(x.size());
  for (Index t = x.size() - 1; t >= 0; --t) count = 0 * x[t] == 0 ? count : broadcast<V>(t);
  return count;
}

// In each lane, `fill` replaces all but the first `count` samples.
template <class V>
Series<V> truncated(Series<V> x, V count, V fill = V{}) {
  Index first = x.size();
  for (int i = 0; i < kLanes<V>; ++i) first = std::min(first, Index(lane(count, i)));
  for (Index t = first; t < x.size(); ++t) x[t] = Scalar<V>(t) < count ? x[t] : fill;
  return x;
}

// `plain()` in the lanes that are `hard` (1, not 0), and `fast()` in the others.
template <class V, class Fast, class Plain>
Series<V> by_path(V hard, Fast fast, Plain plain) {
  if (!any(hard > 0)) return fast();
  Series<V> x = plain();
  if (any(hard == 0)) {
    const Series<V> y = fast();
    for (Index t = 0; t < x.size(); ++t) x[t] = hard > 0 ? x[t] : y[t];
  }
  return x;
}

template <class V>
Series<Dual<V>> duals(const Series<V>& values, const Series<V>& changes) {
  return {values.size(), [&](Index t) { return Dual<V>{values[t], changes[t]}; }};
}
template <class V, bool I>
Series<V> values(const Series<Dual<V, I>>& x) {
  return {x.size(), [&](Index t) { return x[t].value; }};
}
template <class V, bool I>
Series<V> changes(const Series<Dual<V, I>>& x) {
  return {x.size(), [&](Index t) { return x[t].change; }};
}

}  // namespace lattice
