// A few channels through a kernel for one, which is faster than vectors that are mostly empty.
#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "parallel.h"
#include "product.h"

namespace sheafops {

// `Kernel` is made from a product on one channel, and has a static `Run`.
template <typename Kernel>
struct ChannelByChannel {
  static constexpr int64_t kRowsAtOnce = 128;  // Their blocks stay in the cache between channels.

  Product<float> job;
  const float* inputs;  // One whole channel after another.
  float* outputs;       // One channel, on its way to its place.

  static void Run(const ChannelByChannel& self, int64_t begin, int64_t end) {
    Layout one = self.job.a;
    const int64_t channels = std::exchange(one.channels, 1);
    for (int64_t start = begin; start < end; start += kRowsAtOnce) {
      const int64_t stop = std::min(start + kRowsAtOnce, end);
      for (int64_t c = 0; c < channels; ++c) {
        const float* x = self.inputs + c * one.num_columns * one.q;
        Kernel::Run(Kernel{{{one, self.job.blocks, x, self.outputs}}}, start, stop);
        for (int64_t i = start * one.p; i < stop * one.p; ++i) {
          self.job.y[i * channels + c] = self.outputs[i];
        }
      }
    }
  }

  static void Multiply(xla::ffi::ThreadPool& pool, const Product<float>& job) {
    const int64_t size = job.a.num_columns * job.a.q, channels = job.a.channels;
    const std::unique_ptr<float[]> memory(new float[size * channels + job.a.num_rows * job.a.p]);
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t c = 0; c < channels; ++c) memory[c * size + i] = job.x[i * channels + c];
    }
    ForEachRow(pool, job.a, ChannelByChannel{job, memory.get(), memory.get() + size * channels},
               Run);
  }
};

}  // namespace sheafops
