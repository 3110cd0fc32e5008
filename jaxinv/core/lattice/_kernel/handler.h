// The entry point for XLA: it picks a kernel, and spreads the rows over XLA's threads.
#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <new>
#include <string_view>

#include "forward.h"
#include "strip.h"
#include "xla/ffi/api/ffi.h"

namespace lattice {

namespace ffi = xla::ffi;

// A thread claims about this many samples a lane at a time: some 50 µs, above the cost of waking it.
constexpr Index kTaskSamples = 1024;

template <class V>
using Kernel = void (*)(const Group<V>&);

template <class V>
Kernel<V> find_kernel(std::string_view name) {
  if (name == "forward") return forward<V>;
  if (name == "forward_jvp") return forward_jvp<V>;
  if (name == "forward_vjp") return forward_vjp<V>;
  if (name == "strip") return strip<V>;
  if (name == "strip_jvp") return strip_jvp<V>;
  if (name == "strip_vjp") return strip_vjp<V>;
  if (name == "strip_gains") return strip_gains<V>;
  return nullptr;
}

// The caller works too, and waits only for tasks that have begun, so a busy pool cannot deadlock it.
// Returns false if memory ran out.
template <class Task>
bool parallel_for(ffi::ThreadPool& pool, Index tasks, const Task& task) {
  struct Progress {
    std::atomic<Index> claimed{0};
    std::atomic<bool> ok{true};
    std::mutex mutex;
    std::condition_variable changed;
    Index finished = 0;
  };
  const auto progress = std::make_shared<Progress>();  // a late worker may outlive this call
  auto work = [progress, tasks, task = &task] {
    Index done = 0;
    for (Index i; (i = progress->claimed++) < tasks; ++done) {
      try {
        (*task)(i);
      } catch (const std::bad_alloc&) {
        progress->ok = false;
      }
    }
    const std::lock_guard lock(progress->mutex);
    if ((progress->finished += done) == tasks) progress->changed.notify_one();
  };
  for (Index i = std::min<Index>(tasks, pool.num_threads()); i > 1; --i)
    pool.Schedule(decltype(work)(work));
  work();
  std::unique_lock lock(progress->mutex);
  progress->changed.wait(lock, [&] { return progress->finished == tasks; });
  return progress->ok;
}

template <class V>
ffi::Error run(ffi::ThreadPool& pool, std::string_view name, const Call& call) {
  const Kernel<V> kernel = find_kernel<V>(name);
  if (!kernel) return ffi::Error::InvalidArgument("jaxinv has no such kernel: rebuild it.");
  const Index rows = kLanes<V> * std::max<Index>(1, kTaskSamples / call.inputs[0].width);
  const bool ok = parallel_for(pool, (call.rows + rows - 1) / rows, [&](Index task) {
    for (Index row = task * rows; row < std::min(call.rows, (task + 1) * rows); row += kLanes<V>)
      kernel(Group<V>(call, row));
  });
  if (ok) return ffi::Error::Success();
  return {ffi::ErrorCode::kResourceExhausted, "The lattice kernel ran out of memory."};
}

// A lone trace would fill a vector with copies, and its long series the cache.
template <class T, int VectorBytes>
ffi::Error run_as(ffi::ThreadPool& pool, std::string_view name, const Call& call) {
  return call.rows == 1 ? run<T>(pool, name, call) : run<Lanes<T, VectorBytes>>(pool, name, call);
}

// All arrays have one dtype, and the rows as their first axis.
template <int VectorBytes>
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                  std::string_view name, bool free_surface, double hard_above,
                  double tolerable_gain) {
  const ffi::AnyBuffer first = *inputs.get<ffi::AnyBuffer>(0);
  if (first.element_count() == 0) return ffi::Error::Success();
  Call call{{}, {}, Index(first.dimensions()[0]), free_surface, hard_above, tolerable_gain};
  auto array = [&](ffi::AnyBuffer x) {
    return Array{x.untyped_data(), Index(x.element_count()) / call.rows};
  };
  for (size_t i = 0; i < inputs.size(); ++i)
    call.inputs.push_back(array(*inputs.get<ffi::AnyBuffer>(i)));
  for (size_t i = 0; i < outputs.size(); ++i)
    call.outputs.push_back(array(**outputs.get<ffi::AnyBuffer>(i)));
  if (first.element_type() == ffi::F32) return run_as<float, VectorBytes>(pool, name, call);
  if (first.element_type() == ffi::F64) return run_as<double, VectorBytes>(pool, name, call);
  return ffi::Error::InvalidArgument("The lattice kernel takes float32 or float64.");
}

inline auto signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<std::string_view>("name")
      .Attr<bool>("free_surface")
      .Attr<double>("hard_above")
      .Attr<double>("tolerable_gain");
}

}  // namespace lattice
