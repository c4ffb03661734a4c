// Hand-vectorised rows for the commonest products in float32, on one channel.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>

#include "product.h"

#define SHEAFOPS_AVX2 __attribute__((target("avx2,fma")))

namespace sheafops {

// Centred matrices with blocks of up to three numbers: the graph Laplacian, and the gradient and
// divergence on a surface or in space. The last eight entries of a row reach into the next row and
// are masked, since a loop over the remainder would be mispredicted once in every row.
template <int P, int Q>
struct EightEntries : SmallBlocks<float, P, Q> {
  static constexpr int kSums = Q == 3 ? 4 : P * Q;
  static constexpr int kAhead = 256;  // Entries to prefetch: the hardware stops at each page.

  // Zeroes all but the first `count` lanes, for a count between -24 and 32.
  template <bool kMasked>
  SHEAFOPS_AVX2 SHEAFOPS_INLINE static __m256 Keep(__m256 v, int64_t count) {
    if constexpr (!kMasked) return v;
    alignas(64) static constexpr int32_t kMask[64] = {-1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1,
                                                      -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1,
                                                      -1, -1, -1, -1, -1, -1, -1, -1, -1, -1};
    return _mm256_and_ps(v, _mm256_loadu_ps(reinterpret_cast<const float*>(kMask + 32 - count)));
  }

  // A stalk of one or two numbers, repeated across a vector.
  SHEAFOPS_AVX2 SHEAFOPS_INLINE static __m256 Repeat(const float* stalk) {
    if constexpr (Q == 1) return _mm256_broadcast_ss(stalk);
    double pair;
    std::memcpy(&pair, stalk, sizeof pair);
    return _mm256_castpd_ps(_mm256_set1_pd(pair));
  }

  // Returns false, having added nothing, if a load would leave the input.
  template <bool kMasked>
  SHEAFOPS_AVX2 SHEAFOPS_INLINE bool Group(__m256* sums, const int32_t* j, const float* v,
                                           int64_t left, __m256 centre) const {
    const float* x = this->x;
    __builtin_prefetch(j + kAhead);
    __builtin_prefetch(v + kAhead * P * Q);
    if constexpr (P * Q == 3) __builtin_prefetch(v + kAhead * P * Q + 16);
    if constexpr (Q == 3) {
      // Two entries fill a vector as (-, a, a, a | b, b, b, -).
      const __m256i all = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(j));
      const __m256i outermost =
          _mm256_or_si256(_mm256_cmpeq_epi32(all, _mm256_setzero_si256()),
                          _mm256_cmpeq_epi32(all, _mm256_set1_epi32(this->a.num_columns - 1)));
      if (__builtin_expect(_mm256_movemask_epi8(outermost), 0)) return false;
      SHEAFOPS_UNROLL
      for (int e = 0; e < 8; e += 2) {
        const __m256 pair =
            _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(x + 3 * int64_t{j[e]} - 1)),
                                 _mm_loadu_ps(x + 3 * int64_t{j[e + 1]}), 1);
        sums[e / 2] +=
            _mm256_loadu_ps(v + 3 * e - 1) * Keep<kMasked>(pair - centre, 4 * (left - e));
      }
    } else {
      __m256 b[8];
      SHEAFOPS_UNROLL
      for (int e = 0; e < 8; ++e) b[e] = Repeat(x + Q * int64_t{j[e]});
      if constexpr (P == 3) {
        // Twenty-four numbers fill three vectors, and each input meets three of them in a row.
        const __m256 inputs[] = {_mm256_blend_ps(_mm256_blend_ps(b[0], b[1], 0x38), b[2], 0xC0),
                                 _mm256_blend_ps(_mm256_blend_ps(b[2], b[3], 0x0E),
                                                 _mm256_blend_ps(b[4], b[5], 0x80), 0xF0),
                                 _mm256_blend_ps(_mm256_blend_ps(b[5], b[6], 0x1C), b[7], 0xE0)};
        SHEAFOPS_UNROLL
        for (int s = 0; s < 3; ++s) {
          sums[s] +=
              _mm256_loadu_ps(v + 8 * s) * Keep<kMasked>(inputs[s] - centre, 3 * left - 8 * s);
        }
      } else if constexpr (P * Q == 2) {
        SHEAFOPS_UNROLL
        for (int e = 0; e < 8; e += 4) {
          const __m256 inputs = _mm256_blend_ps(_mm256_blend_ps(b[e], b[e + 1], 0x0C),
                                                _mm256_blend_ps(b[e + 2], b[e + 3], 0xC0), 0xF0);
          sums[e / 4] +=
              _mm256_loadu_ps(v + 2 * e) * Keep<kMasked>(inputs - centre, 2 * (left - e));
        }
      } else {
        SHEAFOPS_UNROLL
        for (int e = 0; e < 4; ++e) b[e] = _mm256_blend_ps(b[2 * e], b[2 * e + 1], 0xAA);
        const __m256 inputs = _mm256_blend_ps(_mm256_blend_ps(b[0], b[1], 0xCC),
                                              _mm256_blend_ps(b[2], b[3], 0xCC), 0xF0);
        sums[0] += _mm256_loadu_ps(v) * Keep<kMasked>(inputs - centre, left);
      }
    }
    return true;
  }

  SHEAFOPS_AVX2 SHEAFOPS_INLINE bool WideRow(int64_t i, int64_t k, int64_t stop) const {
    const float *first = this->blocks + k * P * Q, *own = this->x + i * Q;
    __m256 centre, sums[kSums] = {};
    if constexpr (Q == 3) {
      if (i == 0 || i == this->a.num_columns - 1) return false;
      centre =
          _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(own - 1)), _mm_loadu_ps(own), 1);
    } else {
      centre = Repeat(own);
    }
    const int32_t *j = this->a.columns + k + 1, *end = this->a.columns + stop;
    const float* v = first + P * Q;
    for (; end - j > 8; j += 8, v += 8 * P * Q) {
      if (!Group<false>(sums, j, v, 8, centre)) return false;
    }
    if (!Group<true>(sums, j, v, end - j, centre)) return false;

    if constexpr (Q == 3) {
      __m256 sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
      sum = _mm256_blend_ps(sum, _mm256_setzero_ps(), 0x81);
      const __m128 diagonal =
          _mm_blend_ps(_mm_loadu_ps(first) * _mm_loadu_ps(own), _mm_setzero_ps(), 8);
      this->y[i] =
          Total<4, float>(_mm256_castps256_ps128(sum) + _mm256_extractf128_ps(sum, 1) + diagonal);
    } else if constexpr (P == 3) {
      // Turn the second and third sums so that lane l holds component l % 3, as in the first.
      const __m256 a = sums[0];
      const __m256 b = _mm256_permutevar8x32_ps(sums[1], _mm256_setr_epi32(1, 2, 3, 4, 5, 6, 7, 0));
      const __m256 c = _mm256_permutevar8x32_ps(sums[2], _mm256_setr_epi32(2, 3, 4, 5, 6, 7, 0, 1));
      const __m256 six = a + b + c;
      const float* s = this->x + i;
      this->y[3 * i] = six[0] + six[3] + (a[6] + b[6]) + first[0] * *s;
      this->y[3 * i + 1] = six[1] + six[4] + (a[7] + c[6]) + first[1] * *s;
      this->y[3 * i + 2] = six[2] + six[5] + (b[7] + c[7]) + first[2] * *s;
    } else if constexpr (P * Q == 2) {
      const __m256 eight = sums[0] + sums[1];
      const __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
      const __m128 two =
          four + _mm_movehl_ps(four, four) + _mm_loadu_ps(first) * _mm256_castps256_ps128(centre);
      if constexpr (P == 2) {
        Store<2>(this->y + 2 * i, two);
      } else {
        this->y[i] = two[0] + two[1];
      }
    } else {
      this->y[i] = Total<8, float>(sums[0]) + *first * *own;
    }
    return true;
  }

  SHEAFOPS_AVX2 static void Run(const EightEntries& kernel, int64_t begin, int64_t end) {
    const EightEntries self = kernel;
    const int64_t last = self.a.num_entries() - 9;  // Groups that start later would overrun.
    for (int64_t i = begin; i < end; ++i) {
      const int64_t start = self.a.offsets[i], stop = self.a.offsets[i + 1];
      if (start == stop || stop > last || !self.WideRow(i, start, stop)) kernel(i, i + 1);
    }
  }
};

// Blocks of 4 x 4, two of their rows to a vector. One tree of additions finishes all four sums,
// which matters on the short rows of a mesh.
struct FourByFour : Product<float> {
  SHEAFOPS_AVX2 static void Run(const FourByFour& kernel, int64_t begin, int64_t end) {
    const auto [a, blocks, x, y] = Product<float>(kernel);
    for (int64_t i = begin; i < end; ++i) {
      __m256 upper{}, lower{}, centre{};
      const __m256 own =
          a.centred ? _mm256_broadcast_ps(reinterpret_cast<const __m128*>(x + 4 * i)) : centre;
      for (int64_t k = a.offsets[i], stop = a.offsets[i + 1]; k < stop; ++k, centre = own) {
        const float* stalk = x + 4 * int64_t{a.columns[k]};
        const __m256 input = _mm256_broadcast_ps(reinterpret_cast<const __m128*>(stalk)) - centre;
        __builtin_prefetch(blocks + 16 * (k + 48));
        upper += _mm256_loadu_ps(blocks + 16 * k) * input;
        lower += _mm256_loadu_ps(blocks + 16 * k + 8) * input;
      }
      const __m256 pairs = _mm256_hadd_ps(upper, lower);
      const __m128 sums =
          _mm_hadd_ps(_mm256_castps256_ps128(pairs), _mm256_extractf128_ps(pairs, 1));
      _mm_storeu_ps(y + 4 * i, _mm_permute_ps(sums, _MM_SHUFFLE(3, 1, 2, 0)));
    }
  }
};

}  // namespace sheafops
#endif
