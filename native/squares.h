// Square blocks of side D on many channels, the main cost of a graph network, and the derivative.
#pragma once

#include <algorithm>

#include "outer.h"
#include "product.h"

namespace sheafops {

// The input of a later entry. Unless it is fetched early, a graph with no locality waits for it.
SHEAFOPS_INLINE int64_t LaterColumn(const Layout& a, int64_t k, int64_t entries) {
  return a.columns[k < entries - 8 ? k + 8 : k];
}

// y = A x in vectors of N channels, of which there must be at least N.
template <int N, int D>
struct SquareProduct : Product<float> {
  using V = Vector<float, N>;

  template <int Count, bool kCentred>
  SHEAFOPS_INLINE void Tile(int64_t i, int64_t c0) const {
    constexpr int kChains = D == 1 && Count < 3 ? 2 : 1;  // Independent sums hide FMA latency.
    const int64_t channels = a.channels, stop = a.offsets[i + 1], entries = a.num_entries();
    V sums[kChains][D][Count] = {}, centre[D][Count] = {};
    const auto add = [&](V(&sum)[D][Count], int64_t k) __attribute__((always_inline)) {
      const float* input = x + c0 + a.columns[k] * (D * channels);
      const float* later = x + c0 + LaterColumn(a, k, entries) * D * channels;
      SHEAFOPS_UNROLL
      for (int s = 0; s < D; ++s) {
        SHEAFOPS_UNROLL
        for (int v = 0; v < Count; ++v) {
          if (D > 1 && v * N % 16 == 0) __builtin_prefetch(later + s * channels + v * N);
          V value = Load<N>(input + s * channels + v * N);
          if constexpr (kCentred) value -= centre[s][v];
          SHEAFOPS_UNROLL
          for (int r = 0; r < D; ++r) sum[r][v] += blocks[(k * D + r) * D + s] * value;
        }
      }
    };
    int64_t k = a.offsets[i];
    if (kCentred && k < stop) {
      add(sums[0], k++);
      SHEAFOPS_UNROLL
      for (int s = 0; s < D; ++s) {
        SHEAFOPS_UNROLL
        for (int v = 0; v < Count; ++v) {
          centre[s][v] = Load<N>(x + (i * D + s) * channels + c0 + v * N);
        }
      }
    }
    for (; k + kChains <= stop; k += kChains) {
      SHEAFOPS_UNROLL
      for (int c = 0; c < kChains; ++c) add(sums[c], k + c);
    }
    if (kChains > 1 && k < stop) add(sums[0], k);
    SHEAFOPS_UNROLL
    for (int r = 0; r < D; ++r) {
      SHEAFOPS_UNROLL
      for (int v = 0; v < Count; ++v) {
        if constexpr (kChains > 1) sums[0][r][v] += sums[1][r][v];
        Store<N>(y + (i * D + r) * channels + c0 + v * N, sums[0][r][v]);
      }
    }
  }

  template <bool kCentred>
  SHEAFOPS_INLINE void Rows(int64_t begin, int64_t end) const {
    for (int64_t i = begin; i < end; ++i) {
      int64_t c = 0;
      if constexpr (D == 1) {
        for (; c + 4 * N <= a.channels; c += 4 * N) Tile<4, kCentred>(i, c);
      }
      for (; c + 2 * N <= a.channels; c += 2 * N) Tile<2, kCentred>(i, c);
      // The last vector may overlap the one before, and write its channels again.
      for (; c < a.channels; c += N) Tile<1, kCentred>(i, std::min(c, a.channels - N));
    }
  }

  SHEAFOPS_INLINE void operator()(int64_t begin, int64_t end) const {
    const SquareProduct self = *this;
    a.centred ? self.Rows<true>(begin, end) : self.Rows<false>(begin, end);
  }
};

// Four lanes with the same total. A reference would move the caller's sums to memory.
template <int N>
SHEAFOPS_INLINE Vector<float, 4> Folded(Vector<float, N> v) {
  if constexpr (N == 4) {
    return v;
  } else {
    const float* lanes = reinterpret_cast<const float*>(&v);
    return Folded<N / 2>(Load<N / 2>(lanes) + Load<N / 2>(lanes + N / 2));
  }
}

// The total of each vector. Four at a time share one tree of additions.
template <int N, int Count>
SHEAFOPS_INLINE void StoreTotals(float* target, const Vector<float, N> (&sums)[Count]) {
  using V = Vector<float, 4>;
  SHEAFOPS_UNROLL
  for (int j = 0; j + 4 <= Count; j += 4) {
    const V p = Folded<N>(sums[j]), q = Folded<N>(sums[j + 1]);
    const V r = Folded<N>(sums[j + 2]), s = Folded<N>(sums[j + 3]);
    const V pq = V{p[0], q[0], p[1], q[1]} + V{p[2], q[2], p[3], q[3]};
    const V rs = V{r[0], s[0], r[1], s[1]} + V{r[2], s[2], r[3], s[3]};
    Store<4>(target + j, V{pq[0], pq[1], rs[0], rs[1]} + V{pq[2], pq[3], rs[2], rs[3]});
  }
  SHEAFOPS_UNROLL
  for (int j = Count / 4 * 4; j < Count; ++j) target[j] = Total<4, float>(Folded<N>(sums[j]));
}

// The derivative in A's values. Scalar entries go four at a time, and share their loads of u.
template <int N, int D>
struct SquareOuter : Outer<float> {
  using V = Vector<float, N>;

  template <int E, bool kCentred>
  SHEAFOPS_INLINE void Entries(int64_t i, int64_t k) const {
    const int64_t channels = a.channels, own = i * D * channels;
    const int64_t later = LaterColumn(a, k, a.num_entries());
    V sums[E * D * D] = {};
    const auto add = [&](int64_t c, auto kept) __attribute__((always_inline)) {
      SHEAFOPS_UNROLL
      for (int e = 0; e < E; ++e) {
        SHEAFOPS_UNROLL
        for (int s = 0; s < D; ++s) {
          if (D > 1) __builtin_prefetch(x + (later * D + s) * channels + c);
          V value = Load<N>(x + (int64_t{a.columns[k + e]} * D + s) * channels + c);
          if constexpr (kCentred) value -= Load<N>(x + own + s * channels + c);
          SHEAFOPS_UNROLL
          for (int r = 0; r < D; ++r) {
            sums[(e * D + r) * D + s] += kept(Load<N>(u + own + r * channels + c) * value);
          }
        }
      }
    };
    int64_t c = 0;
    for (; c + N <= channels; c += N) add(c, [](const V& v) __attribute__((always_inline)) { return v; });
    if (c < channels) {  // The last vector overlaps the one before, whose lanes it leaves out.
      constexpr float kLanes[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
      const auto is_new = Load<N>(kLanes) >= static_cast<float>(c + N - channels);
      add(channels - N, [&](const V& v) __attribute__((always_inline)) { return is_new ? v : V{}; });
    }
    StoreTotals<N>(blocks + k * D * D, sums);
  }

  template <bool kCentred>
  SHEAFOPS_INLINE void Rows(int64_t begin, int64_t end) const {
    for (int64_t i = begin; i < end; ++i) {
      int64_t k = a.offsets[i];
      const int64_t stop = a.offsets[i + 1];
      if (kCentred && k < stop) Entries<1, false>(i, k++);
      if (D > 1 || stop - k < 4) {
        for (; k < stop; ++k) Entries<1, kCentred>(i, k);
      } else {  // The last four entries may overlap those before.
        for (; k < stop; k += 4) Entries<4, kCentred>(i, std::min(k, stop - 4));
      }
    }
  }

  SHEAFOPS_INLINE void operator()(int64_t begin, int64_t end) const {
    const SquareOuter self = *this;
    a.centred ? self.Rows<true>(begin, end) : self.Rows<false>(begin, end);
  }
};

}  // namespace sheafops
