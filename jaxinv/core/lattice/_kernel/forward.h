// The kernels for `respond` in ../_guarded.py, and for its derivatives.
#pragma once

#include "group.h"
#include "plain.h"
#include "transfer.h"

namespace lattice {

// r to the response, and whether it took the plain path.
template <class V>
void forward(const Group<V>& group) {
  const bool free_surface = group.call.free_surface;
  Series<V> r = group.read(0);
  const V known = count_finite(r);
  r = truncated(std::move(r), known);

  Stack<V> stack = transfer(r.data(), r.size());
  V energy{};
  for (Index t = 0; t < r.size(); ++t) energy += stack.a[t] * stack.a[t];
  const V growth = square_root(energy / transmission(r));
  const V hard = growth <= broadcast<V>(group.call.hard_above) ? V{} : one<V>();

  auto fast = [&] {
    const Series<V> divisor = denominator(stack, free_surface);
    return divide(std::move(stack.b), divisor);
  };
  auto plain = [&] { return simulate(r, free_surface).up; };
  group.write(0, truncated(by_path(hard, fast, plain), known, broadcast<V>(NAN)).data());
  group.write(1, &hard);
}

// The inputs of a derivative: r, the two outputs above, and the vector to multiply.
template <class V>
struct ForwardPoint {
  explicit ForwardPoint(const Group<V>& group)
      : r(group.read(0)), hard(group.read(2)[0]), known(count_finite(r)),
        response(truncated(group.read(1), known)), vector(truncated(group.read(3), known)) {
    r = truncated(std::move(r), known);
  }
  Series<V> r;
  V hard, known;
  Series<V> response, vector;
};

// With R = b / d, the change of R is (δb - R δd) / d.
template <class V>
void forward_jvp(const Group<V>& group) {
  const bool free_surface = group.call.free_surface;
  const ForwardPoint<V> at(group);
  const Series<Dual<V>> r = duals(at.r, at.vector);
  const Index n = r.size();
  auto fast = [&] {
    const Stack<Dual<V>> stack = transfer(r.data(), n);
    const Series<Dual<V>> divisor = denominator(stack, free_surface);
    Series<V> change = multiply(at.response, changes(divisor), n);
    for (Index t = 0; t < n; ++t) change[t] = stack.b[t].change - change[t];
    return divide(std::move(change), values(divisor));
  };
  auto plain = [&] { return changes(simulate(r, free_surface).up); };
  group.write(0, truncated(by_path(at.hard, fast, plain), at.known).data());
}

// The transpose of a causal filter is the same filter, backwards in time.
template <class V>
void forward_vjp(const Group<V>& group) {
  const bool free_surface = group.call.free_surface;
  const ForwardPoint<V> at(group);
  const Index n = at.r.size();
  auto fast = [&] {
    TapedTransfer<V> tape(at.r.data(), n);
    const Series<V> quotient = divide(reversed(at.vector), denominator(tape.stack, free_surface));
    Stack<V> weights{reversed(multiply(quotient, at.response, n)), reversed(quotient)};
    for (Index t = 0; t < n; ++t) {
      weights.a[t] = -weights.a[t];
      if (free_surface) weights.b[t] += weights.a[t];
    }
    Series<V> gradient(n);
    tape.pull_back(weights, gradient.data());
    return gradient;
  };
  auto plain = [&] {
    // A free surface multiplies the change of the response by the downgoing wave, twice.
    Series<V> weights = reversed(at.vector);
    for (int power = 0; free_surface && power < 2; ++power)
      weights = multiply(weights, downgoing(at.response, true), n);
    return simulate_transposed(at.r, reversed(weights));
  };
  group.write(0, truncated(by_path(at.hard, fast, plain), at.known).data());
}

}  // namespace lattice
