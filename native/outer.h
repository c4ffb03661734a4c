// The derivative of <u, A x> with respect to A's blocks: u[i] x[j]^T, summed over channels.
#pragma once

#include <vector>

#include "layout.h"
#include "simd.h"

namespace sheafops {

template <typename T>
struct Outer {
  static constexpr int kLanes = 32 / sizeof(T);

  Layout a;
  const T* u;
  const T* x;
  T* blocks;

  // Rows [0, P) of one column of a block.
  template <int P>
  SHEAFOPS_INLINE void Column(const T* left, const T* input, const T* centre, T* out) const {
    const int64_t channels = a.channels;
    T totals[P] = {};
    int64_t c = 0;
    if (channels >= kLanes) {
      Vector<T, kLanes> sums[P] = {};
      for (; c + kLanes <= channels; c += kLanes) {
        const auto value = Load<kLanes>(input + c) - Load<kLanes>(centre + c);
        SHEAFOPS_UNROLL
        for (int r = 0; r < P; ++r) sums[r] += Load<kLanes>(left + r * channels + c) * value;
      }
      SHEAFOPS_UNROLL
      for (int r = 0; r < P; ++r) totals[r] = Total<kLanes, T>(sums[r]);
    }
    for (; c < channels; ++c) {
      SHEAFOPS_UNROLL
      for (int r = 0; r < P; ++r) totals[r] += left[r * channels + c] * (input[c] - centre[c]);
    }
    SHEAFOPS_UNROLL
    for (int r = 0; r < P; ++r) out[r * a.q] = totals[r];
  }

  SHEAFOPS_INLINE void operator()(int64_t begin, int64_t end) const {
    const Outer self = *this;
    const int64_t p = a.p, q = a.q, channels = a.channels;
    const std::vector<T> zeros(q * channels);
    for (int64_t i = begin; i < end; ++i) {
      const T* centre = zeros.data();
      for (int64_t k = a.offsets[i]; k < a.offsets[i + 1]; ++k) {
        for (int64_t s = 0; s < q; ++s) {
          const T* input = x + (a.columns[k] * q + s) * channels;
          for (int64_t r = 0; r < p; r += 4) {
            const T* left = u + (i * p + r) * channels;
            T* out = blocks + (k * p + r) * q + s;
            switch (p - r) {
              case 1:
                self.template Column<1>(left, input, centre + s * channels, out);
                break;
              case 2:
                self.template Column<2>(left, input, centre + s * channels, out);
                break;
              case 3:
                self.template Column<3>(left, input, centre + s * channels, out);
                break;
              default:
                self.template Column<4>(left, input, centre + s * channels, out);
            }
          }
        }
        if (a.centred) centre = x + i * q * channels;
      }
    }
  }
};

}  // namespace sheafops
