// Arrays for intermediate results.
#pragma once

#include <cstddef>
#include <limits>
#include <memory>
#include <new>
#include <utility>

namespace lattice {

using Index = std::ptrdiff_t;

// Each thread's spare blocks, by size. With malloc alone, which also returns pages to the system,
// allocation took a sixth of the time.
class Pool {
 public:
  static void* take(size_t bytes) {
    if (bytes > kLargest) return operator new(bytes, kCacheLine);
    Block*& first = spare(bytes);
    if (!first) return operator new(size_t{1} << size_class(bytes), kCacheLine);
    return std::exchange(first, first->next);
  }
  static void give_back(void* block, size_t bytes) {
    if (bytes > kLargest) return operator delete(block, kCacheLine);
    Block*& first = spare(bytes);
    first = new (block) Block{first};
  }
  ~Pool() {
    for (Block* first : spare_)
      while (first) operator delete(std::exchange(first, first->next), kCacheLine);
  }

 private:
  struct Block { Block* next; };
  static constexpr std::align_val_t kCacheLine{64};
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kLargest = 0;  // so that the sanitiser knows each array's bounds
#else
  static constexpr size_t kLargest = 1 << 19;  // so that a thread keeps only some megabytes
#endif
  static int size_class(size_t bytes) { return 64 - __builtin_clzll((bytes - 1) | 63); }
  static Block*& spare(size_t bytes) {
    thread_local Pool pool;
    return pool.spare_[size_class(bytes)];
  }
  Block* spare_[64] = {};
};

// An array of plain numbers that, unlike std::vector, is not cleared before it is written.
template <class N>
class Series {
 public:
  Series() = default;
  explicit Series(Index size)
      : data_(static_cast<N*>(Pool::take(size * sizeof(N))), Release{size}) {}
  template <class Term>
  Series(Index size, Term term) : Series(size) {
    N* x = data();
    for (Index t = 0; t < size; ++t) x[t] = term(t);
  }
  Index size() const { return data_.get_deleter().size; }
  N* data() { return data_.get(); }
  const N* data() const { return data_.get(); }
  N& operator[](Index t) { return data()[t]; }
  const N& operator[](Index t) const { return data()[t]; }
  N or_zero(Index t) const { return 0 <= t && t < size() ? data()[t] : N{}; }

 private:
  struct Release {
    Index size;
    void operator()(N* x) const { Pool::give_back(x, size * sizeof(N)); }
  };
  std::unique_ptr<N, Release> data_{nullptr, Release{0}};
};

template <class N>
Series<N> zeros(Index size) { return {size, [](Index) { return N{}; }}; }

template <class N>
Series<N> reversed(const Series<N>& x) {
  return {x.size(), [&](Index t) { return x[x.size() - 1 - t]; }};
}

}  // namespace lattice
