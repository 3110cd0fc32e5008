// The polynomials a and b of a stack of interfaces, which reflects b / a. See ../_transfer.py.
#pragma once

#include "fft.h"

namespace lattice {

// Up to this length the recursion is quicker than halving; tuned with AVX2 and AVX-512.
constexpr Index kLeaf = 64;

// How many stages of the lattice fit in 16 vector registers.
template <class N>
constexpr int kStages = std::is_same_v<N, Value<N>> ? 4 : 2;

// Passes two waves through the stages x += r y, y = z (y + r* x), with one load and store for all.
template <int Stages, class N>
inline void lattice_filter(const N (&r)[Stages], N* x, N* y, Index samples) {
  N delayed[Stages] = {};
  for (Index t = 0; t < samples; ++t) {
    N p = x[t], q = y[t];
    for (int s = 0; s < Stages; ++s) {
      N next = q + conjugate(r[s]) * p;
      p = p + r[s] * q, q = delayed[s], delayed[s] = next;
    }
    x[t] = p, y[t] = q;
  }
}

template <class N>
struct Stack { Series<N> a, b; };

// Adds interfaces from the top down. It carries a and c = z^depth b*(1/z), which obey the lattice.
template <class N>
class StackBuilder {
 public:
  explicit StackBuilder(Index interfaces)
      : size_(interfaces), a_(zeros<N>(size_ + kStages<N>)), c_(zeros<N>(size_ + kStages<N>)) {
    a_[0] = one<N>();
  }
  // The last call is padded with zeros.
  void add(const N (&r)[kStages<N>]) {
    depth_ += kStages<N>;
    lattice_filter(r, a_.data(), c_.data(), depth_ + 1);
  }
  Stack<N> stack() const {
    return {{size_, [&](Index t) { return a_[t]; }},
            {size_, [&](Index t) { return conjugate(c_[depth_ - t]); }}};
  }

 private:
  Index size_, depth_ = 0;
  Series<N> a_, c_;
};

template <class N>
struct Spectra {
  Spectrum<N> a, b;
  Spectra() = default;
  explicit Spectra(Index points) : a(points), b(points) {}
  Spectra(const Stack<N>& stack, Index points)
      : Spectra(stack.a.data(), stack.b.data(), stack.a.size(), points) {}
  Spectra(const N* x, const N* y, Index terms, Index points)
      : a(x, terms, points), b(y, terms, points) {}
  Stack<N> to_stack(Index interfaces) {
    Stack<N> stack{Series<N>(interfaces), Series<N>(interfaces)};
    a.to_series(stack.a.data(), interfaces), b.to_series(stack.b.data(), interfaces);
    return stack;
  }
};

// One stack above another. The upper has as many interfaces as points, so its delay is i.
template <class N>
void cascade(const Spectra<N>& upper, const Spectra<N>& lower, Spectra<N>& both) {
  for (Index k = 0, points = upper.a.points(); k < points; ++k) {
    const auto a1 = upper.a[k], b1 = upper.b[k], a2 = lower.a[k], b2 = times_i(lower.b[k]);
    both.a.set(k, a2 * a1 + b2 * conjugate(b1));
    both.b.set(k, a2 * b1 + b2 * conjugate(a1));
  }
}

template <class N>
Stack<N> transfer_leaf(const N* r, Index interfaces) {
  StackBuilder<N> builder(interfaces);
  for (Index k = 0; k < interfaces; k += kStages<N>) {
    N block[kStages<N>];
    for (int s = 0; s < kStages<N>; ++s) block[s] = k + s < interfaces ? r[k + s] : N{};
    builder.add(block);
  }
  return builder.stack();
}

template <class N>
Stack<N> transfer(const N* r, Index interfaces) {
  if (interfaces <= kLeaf) return transfer_leaf(r, interfaces);
  const Index half = points_for(interfaces);
  Spectra<N> upper(transfer(r, half), half), lower(transfer(r + half, interfaces - half), half);
  cascade(upper, lower, lower);
  return lower.to_stack(interfaces);
}

// `transfer`, keeping the O(n log n) numbers that its transposed Jacobian needs.
template <class V>
class TapedTransfer {
 public:
  TapedTransfer(const V* r, Index interfaces) : r_(r), size_(interfaces) {
    if (size_ <= kLeaf) {
      stack = transfer_leaf(r, size_);
      return;
    }
    const Index half = points_for(size_);
    above_ = std::make_unique<TapedTransfer>(r, half), upper_ = above_->spectra(half);
    below_ = std::make_unique<TapedTransfer>(r + half, size_ - half), lower_ = below_->spectra(half);
    Spectra<V> both(half);
    cascade(upper_, lower_, both);
    stack = both.to_stack(size_);
  }

  // Weights on a and b to weights on r. It uses the tape up.
  void pull_back(const Stack<V>& weights, V* gradient) {
    if (!above_) return pull_back_leaf(weights, gradient);
    const Index half = points_for(size_);
    const Spectra<V> both(weights, half);
    for (Index k = 0; k < half; ++k) {
      const auto a = both.a[k], b = both.b[k], a1 = upper_.a[k], b1 = upper_.b[k];
      const auto a2 = conjugate(lower_.a[k]), b2 = times_i(lower_.b[k]);
      upper_.a.set(k, a2 * a + b2 * conjugate(b));
      upper_.b.set(k, a2 * b + b2 * conjugate(a));
      lower_.a.set(k, conjugate(a1) * a + conjugate(b1) * b);
      lower_.b.set(k, -times_i(b1 * a + a1 * b));
    }
    below_->pull_back(lower_.to_stack(size_ - half), gradient + half);
    above_->pull_back(upper_.to_stack(half), gradient);
  }

  Stack<V> stack;

 private:
  Spectra<V> spectra(Index points) {
    Spectra<V> result(stack, points);
    if (above_) stack = {};  // only a leaf needs its own again
    return result;
  }

  // Takes the interfaces off from the bottom up, two at a time, by running the lattice backwards.
  // Each shrinks the polynomials by 1 - r².
  void pull_back_leaf(const Stack<V>& weights, V* gradient) const {
    const Index even = size_ + size_ % 2;
    auto as_waves = [&](const Stack<V>& x) {
      return Stack<V>{{even, [&](Index t) { return x.a.or_zero(t); }},
                      {even, [&](Index t) { return x.b.or_zero(even - 1 - t); }}};
    };
    Stack<V> waves = as_waves(stack), adjoint = as_waves(weights);
    V *a = waves.a.data(), *c = waves.b.data(), *a_weight = adjoint.a.data();
    V *c_weight = adjoint.b.data(), shrunk = one<V>();
    for (Index k = even - 1; k > 0; k -= 2) {
      const V r[2] = {k < size_ ? r_[k] : V{}, r_[k - 1]};
      V held[2] = {}, held_weight[2] = {}, by_a[2] = {}, by_c[2] = {};
      for (Index t = k; t >= 0; --t) {
        V x = a[t], y = c[t], p = a_weight[t], q = c_weight[t];
        for (int s = 0; s < 2; ++s) {
          const V next = y - r[s] * x, next_weight = q + r[s] * p;
          x -= r[s] * y, by_a[s] += p * next, by_c[s] += q * x, p += r[s] * q;
          y = std::exchange(held[s], next), q = std::exchange(held_weight[s], next_weight);
        }
        a[t] = x, c[t] = y, a_weight[t] = p, c_weight[t] = q;
      }
      for (int s = 0; s < 2; ++s) {
        shrunk *= 1 - r[s] * r[s];
        if (k - s < size_) gradient[k - s] = (by_a[s] + by_c[s]) / shrunk;
      }
    }
  }

  const V* r_;
  Index size_;
  std::unique_ptr<TapedTransfer> above_, below_;
  Spectra<V> upper_, lower_;
};

// The product of 1 - r²: the two-way transmission through a stack.
template <class V>
V transmission(const Series<V>& r) {
  V product = one<V>();
  for (Index k = 0; k < r.size(); ++k) product *= 1 - r[k] * r[k];
  return product;
}

// The response is b over this.
template <class N>
Series<N> denominator(const Stack<N>& stack, bool free_surface) {
  return {stack.a.size(),
          [&](Index t) { return free_surface ? stack.a[t] + stack.b[t] : stack.a[t]; }};
}

}  // namespace lattice
