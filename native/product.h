// y = A x, one row of blocks at a time.
#pragma once

#include <algorithm>
#include <vector>

#include "layout.h"
#include "simd.h"

namespace sheafops {

template <typename T>
struct Product {
  Layout a;
  const T* blocks;
  const T* x;
  T* y;
};

// One channel and blocks up to 4 x 4: a block's row (or its only column) fills one vector.
template <typename T, int P, int Q>
struct SmallBlocks : Product<T> {
  static constexpr int kUsed = Q > 1 ? Q : P;
  static constexpr int kLanes = kUsed == 3 ? 4 : kUsed;
  static constexpr int kSums = Q > 1 ? P : 1;
  static constexpr int kChains = kSums > 2 ? 1 : 4 / kSums;  // Independent sums hide FMA latency.
  using V = Vector<T, kLanes>;

  // Three numbers are read as four, except where the fourth would lie outside the array.
  SHEAFOPS_INLINE auto Input(int64_t j) const {
    const T* source = this->x + j * Q;
    if constexpr (Q == 1) {
      return *source;
    } else {
      if (Q == 3 && __builtin_expect(j == this->a.num_columns - 1, 0))
        return Load<kLanes, Q>(source);
      return Load<kLanes>(source);
    }
  }

  template <int Count, typename X>
  SHEAFOPS_INLINE void Add(V* sums, int64_t k, const X& input) const {
    if constexpr (P * Q >= 8) __builtin_prefetch(this->blocks + (k + 48) * P * Q);
    SHEAFOPS_UNROLL
    for (int s = 0; s < kSums; ++s) {
      sums[s] += Load<kLanes, Count>(this->blocks + k * P * Q + s * Q) * input;
    }
  }

  template <int Count>
  SHEAFOPS_INLINE void Row(int64_t i) const {
    const Layout& a = this->a;
    int64_t k = a.offsets[i];
    const int64_t stop = a.offsets[i + 1];
    V sums[kChains][kSums] = {};
    decltype(Input(0)) centre{};
    if (a.centred && k < stop) {
      centre = Input(i);
      Add<Count>(sums[kChains - 1], k++, centre);
    }
    for (; k + kChains <= stop; k += kChains) {
      SHEAFOPS_UNROLL
      for (int c = 0; c < kChains; ++c)
        Add<Count>(sums[c], k + c, Input(a.columns[k + c]) - centre);
    }
    for (; k < stop; ++k) Add<Count>(sums[0], k, Input(a.columns[k]) - centre);
    SHEAFOPS_UNROLL
    for (int s = 0; s < kSums; ++s) {
      SHEAFOPS_UNROLL
      for (int c = 1; c < kChains; ++c) sums[0][s] += sums[c][s];
      if constexpr (Q > 1) {
        this->y[i * P + s] = Total<Q, T>(sums[0][s]);
      } else {
        Store<P>(this->y + i * P, sums[0][0]);
      }
    }
  }

  SHEAFOPS_INLINE void operator()(int64_t begin, int64_t end) const {
    const SmallBlocks self = *this;  // A local copy cannot alias the output.
    const int64_t entries = self.a.num_entries();
    for (int64_t i = begin; i < end; ++i) {
      if (kUsed == kLanes || self.a.offsets[i + 1] < entries) {
        self.template Row<kLanes>(i);
      } else {
        self.template Row<kUsed>(i);
      }
    }
  }
};

// One channel and blocks of any size: vectors run along a block's rows.
template <typename T>
struct LargeBlocks : Product<T> {
  SHEAFOPS_INLINE void operator()(int64_t begin, int64_t end) const {
    const Layout a = this->a;
    const int64_t whole = a.q / 4 * 4;
    const std::vector<T> zeros(a.q);
    for (int64_t i = begin; i < end; ++i) {
      for (int64_t r = 0; r < a.p; ++r) {
        Vector<T, 4> sum{};
        T rest = 0;
        const T* centre = zeros.data();
        for (int64_t k = a.offsets[i]; k < a.offsets[i + 1]; ++k) {
          const T* row = this->blocks + (k * a.p + r) * a.q;
          const T* input = this->x + a.columns[k] * a.q;
          for (int64_t s = 0; s < whole; s += 4) {
            sum += Load<4>(row + s) * (Load<4>(input + s) - Load<4>(centre + s));
          }
          for (int64_t s = whole; s < a.q; ++s) rest += row[s] * (input[s] - centre[s]);
          if (a.centred) centre = this->x + i * a.q;
        }
        this->y[i * a.p + r] = Total<4, T>(sum) + rest;
      }
    }
  }
};

// Several channels: vectors run along the channels, and a tile of the output stays in registers.
template <typename T>
struct ManyChannels : Product<T> {
  static constexpr int kLanes = 32 / sizeof(T), kCacheLine = 64, kAhead = 8;

  template <int P, int N, int Count, bool kSubtract>
  SHEAFOPS_INLINE void Add(Vector<T, N> (&sums)[P][Count], const T* block, const T* input,
                           const T* centre) const {
    const int64_t q = this->a.q, channels = this->a.channels;
    for (int64_t s = 0; s < q; ++s) {
      Vector<T, N> value[Count];
      SHEAFOPS_UNROLL
      for (int v = 0; v < Count; ++v) {
        value[v] = Load<N>(input + s * channels + v * N);
        if constexpr (kSubtract) value[v] -= Load<N>(centre + s * channels + v * N);
      }
      SHEAFOPS_UNROLL
      for (int r = 0; r < P; ++r) {
        SHEAFOPS_UNROLL
        for (int v = 0; v < Count; ++v) sums[r][v] += block[r * q + s] * value[v];
      }
    }
  }

  // Rows [r0, r0 + P) of the blocks, and channels [c0, c0 + N * Count).
  template <int P, int N, int Count>
  SHEAFOPS_INLINE void Tile(int64_t i, int64_t r0, int64_t c0) const {
    const Layout& a = this->a;
    Vector<T, N> sums[P][Count] = {};
    const int64_t start = a.offsets[i], stride = a.q * a.channels;
    const int64_t last = a.num_entries() - kAhead;
    for (int64_t k = start; k < a.offsets[i + 1]; ++k) {
      const T* block = this->blocks + (k * a.p + r0) * a.q;
      const T* input = this->x + a.columns[k] * stride + c0;
      if (r0 == 0 && N * Count * sizeof(T) >= kCacheLine && k < last) {
        // Without this, a graph with no locality waits for memory at every entry.
        const T* later = this->x + a.columns[k + kAhead] * stride + c0;
        for (int64_t s = 0; s < a.q; ++s) {
          SHEAFOPS_UNROLL
          for (int c = 0; c < N * Count; c += kCacheLine / sizeof(T))
            __builtin_prefetch(later + s * a.channels + c);
        }
      }
      if (a.centred && k > start) {
        Add<P, N, Count, true>(sums, block, input, this->x + i * stride + c0);
      } else {
        Add<P, N, Count, false>(sums, block, input, nullptr);
      }
    }
    SHEAFOPS_UNROLL
    for (int r = 0; r < P; ++r) {
      SHEAFOPS_UNROLL
      for (int v = 0; v < Count; ++v) {
        Store<N>(this->y + (i * a.p + r0 + r) * a.channels + c0 + v * N, sums[r][v]);
      }
    }
  }

  template <int P>
  SHEAFOPS_INLINE void Tiles(int64_t i, int64_t r0) const {
    const int64_t channels = this->a.channels;
    int64_t c = 0;
    if constexpr (P <= 2) {
      for (; c + 4 * kLanes <= channels; c += 4 * kLanes) Tile<P, kLanes, 4>(i, r0, c);
    }
    for (; c + 2 * kLanes <= channels; c += 2 * kLanes) Tile<P, kLanes, 2>(i, r0, c);
    if constexpr (kLanes > 4) {
      for (; c + kLanes <= channels; c += kLanes) Tile<P, kLanes, 1>(i, r0, c);
    }
    for (; c + 4 <= channels; c += 4) Tile<P, 4, 1>(i, r0, c);
    for (; c + 2 <= channels; c += 2) Tile<P, 2, 1>(i, r0, c);
    if (c < channels) Tile<P, 1, 1>(i, r0, c);
  }

  SHEAFOPS_INLINE void operator()(int64_t begin, int64_t end) const {
    const ManyChannels self = *this;
    const Layout& a = self.a;
    for (int64_t i = begin; i < end; ++i) {
      int64_t r = 0;
      for (; r + 4 <= a.p; r += 4) self.template Tiles<4>(i, r);
      if (a.p - r == 3) self.template Tiles<3>(i, r);
      if (a.p - r == 2) self.template Tiles<2>(i, r);
      if (a.p - r == 1) self.template Tiles<1>(i, r);
    }
  }
};

}  // namespace sheafops
