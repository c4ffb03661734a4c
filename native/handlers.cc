// The entry points that jax.ffi calls: they unpack the buffers and choose a kernel.
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include <type_traits>

#include "avx2.h"
#include "avx512.h"
#include "channels.h"
#include "grouping.h"
#include "lookahead.h"
#include "outer.h"
#include "parallel.h"
#include "product.h"
#include "short_rows.h"
#include "squares.h"
#include "xla/ffi/api/ffi.h"

namespace sheafops {
namespace {

namespace ffi = xla::ffi;
using Indices = ffi::Buffer<ffi::S32>;
using Output = ffi::Result<ffi::AnyBuffer>;

// The sizes are given apart, since arrays may arrive without their axes of length 1.
Layout Describe(const Indices& offsets, const Indices& columns, const ffi::AnyBuffer& x, int64_t p,
                int64_t q, int64_t channels, bool centred) {
  const int64_t num_rows = offsets.dimensions()[0] - 1;
  const int64_t num_columns = x.element_count() / (q * channels);
  return {
      offsets.typed_data(), columns.typed_data(), num_rows, num_columns, p, q, channels, centred};
}

// A large output is fresh memory, and faulting it in 4 kB at a time takes as long as the product.
void AskForHugePages(const ffi::AnyBuffer& output) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kPage = uintptr_t{1} << 21;
  const auto address = reinterpret_cast<uintptr_t>(output.untyped_data());
  const uintptr_t begin = (address + kPage - 1) / kPage * kPage;
  const uintptr_t end = (address + output.size_bytes()) / kPage * kPage;
  if (end >= begin + 4 * kPage) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

template <typename T, int P, int Q>
void MultiplySmallBlocks(ffi::ThreadPool& pool, const Product<T>& job) {
#if defined(__x86_64__)
  if constexpr (std::is_same_v<T, float> && P * Q <= 3) {
    if constexpr (P * Q == 2) {
      if (job.a.centred && HasLongRows(job.a) && HasAvx512()) {
        return ForEachRow(pool, job.a, EightPairs<P, Q>{{{job}}}, EightPairs<P, Q>::Run);
      }
    } else if constexpr (P * Q == 1) {
      if (!job.a.centred && !HasLongRows(job.a) && HasAvx2()) {
        return ForEachRow(pool, job.a, ShortRows{{{job}}}, ShortRows::Run);
      }
    }
    if (job.a.centred && HasAvx2()) {
      return ForEachRow(pool, job.a, EightEntries<P, Q>{{job}}, EightEntries<P, Q>::Run);
    }
    using Uncentred = EightEntries<P, Q, false, false>;
    if (HasAvx2()) return ForEachRow(pool, job.a, Uncentred{{job}}, Uncentred::Run);
  } else if constexpr (std::is_same_v<T, float> && P == 2 && Q == 2) {
    if (HasAvx2()) return ForEachRow(pool, job.a, TwoByTwo{{job}}, TwoByTwo::Run);
  } else if constexpr (std::is_same_v<T, float> && P * Q == 16) {
    if (HasAvx2()) return ForEachRow(pool, job.a, FourByFour{job}, FourByFour::Run);
  }
#endif
  ForEachRow(pool, job.a, SmallBlocks<T, P, Q>{job});
}

// Finds the kernel compiled for this block shape, among the sixteen up to 4 x 4.
template <typename T, int Shape = 0>
void MultiplyOneChannel(ffi::ThreadPool& pool, const Product<T>& job) {
  if constexpr (Shape == 16) {
    ForEachRow(pool, job.a, LargeBlocks<T>{job});
  } else if (job.a.p == Shape / 4 + 1 && job.a.q == Shape % 4 + 1) {
    MultiplySmallBlocks<T, Shape / 4 + 1, Shape % 4 + 1>(pool, job);
  } else {
    MultiplyOneChannel<T, Shape + 1>(pool, job);
  }
}

constexpr int kLargestSquare = 4;

bool IsSquareOnManyChannels(const Layout& a) {
  return a.p == a.q && a.p <= kLargestSquare && a.channels >= 8;
}

// Runs the `Kernel` for blocks of this side, in the widest vectors that the channels fill.
template <template <int, int> class Kernel, int D = 1, typename Job>
void AlongChannels(ffi::ThreadPool& pool, const Job& job) {
  if constexpr (D < kLargestSquare) {
    if (job.a.p > D) return AlongChannels<Kernel, D + 1>(pool, job);
  }
#if defined(__x86_64__)
  if (job.a.channels % 16 == 0 && HasAvx512()) {
    return ForEachRow(pool, job.a, Kernel<16, D>{job}, RunAvx512<Kernel<16, D>>);
  }
  if (HasAvx2()) return ForEachRow(pool, job.a, Kernel<8, D>{job}, RunAvx2<Kernel<8, D>>);
#endif
  ForEachRow(pool, job.a, Kernel<4, D>{job}, RunBaseline<Kernel<4, D>>);
}

template <typename T>
void MultiplyChannels(ffi::ThreadPool& pool, const Product<T>& job) {
  if constexpr (std::is_same_v<T, float>) {
    if (IsSquareOnManyChannels(job.a)) return AlongChannels<SquareProduct>(pool, job);
  }
#if defined(__x86_64__)
  if constexpr (std::is_same_v<T, float>) {
    const Layout& a = job.a;
    const bool fills_vectors = a.channels == 4 || a.channels >= 8;
    if (a.centred && !fills_vectors && HasLongRows(a) && HasAvx2()) {
      if (a.p == 1 && a.q == 1) return ChannelByChannel<EightEntries<1, 1>>::Multiply(pool, job);
      if (a.p == 2 && a.q == 1) return ChannelByChannel<EightEntries<2, 1>>::Multiply(pool, job);
      if (a.p == 1 && a.q == 2) return ChannelByChannel<EightEntries<1, 2>>::Multiply(pool, job);
      if (a.p == 3 && a.q == 1) return ChannelByChannel<EightEntries<3, 1>>::Multiply(pool, job);
      if (a.p == 1 && a.q == 3) return ChannelByChannel<EightEntries<1, 3>>::Multiply(pool, job);
    }
  }
#endif
  ForEachRow(pool, job.a, ManyChannels<T>{job});
}

template <typename Body>
ffi::Error WithFloatType(ffi::DataType type, Body body) {
  if (type == ffi::F32) {
    body(float{});
  } else if (type == ffi::F64) {
    body(double{});
  } else {
    return ffi::Error::InvalidArgument("sheafops kernels take float32 or float64");
  }
  return ffi::Error::Success();
}

ffi::Error Multiply(ffi::ThreadPool pool, Indices offsets, Indices columns, ffi::AnyBuffer blocks,
                    ffi::AnyBuffer x, int64_t p, int64_t q, int64_t channels, bool centred,
                    Output y) {
  AskForHugePages(*y);
  return WithFloatType(x.element_type(), [&](auto zero) {
    using T = decltype(zero);
    const Product<T> job{Describe(offsets, columns, x, p, q, channels, centred),
                         blocks.typed_data<T>(), x.typed_data<T>(), y->typed_data<T>()};
    if (job.a.channels == 1) {
      MultiplyOneChannel(pool, job);
    } else {
      MultiplyChannels(pool, job);
    }
  });
}

template <int P>
void MultiplyWithRider(ffi::ThreadPool& pool, const Product<float>& job,
                       const Product<float>& rider) {
#if defined(__x86_64__)
  using Kernel = EightEntries<P, 1, true>;
  if (HasAvx2()) return ForEachRow(pool, job.a, Kernel{{job}, {rider}}, Kernel::Run);
#endif
  MultiplyOneChannel(pool, job);
  MultiplyOneChannel(pool, rider);
}

// Two centred matrices on one pattern, times one scalar channel. The second has scalar blocks.
ffi::Error MultiplyPair(ffi::ThreadPool pool, Indices offsets, Indices columns, ffi::AnyBuffer a,
                        ffi::AnyBuffer b, ffi::AnyBuffer x, Output ax, Output bx) {
  const auto describe = [&](const ffi::AnyBuffer& blocks, Output& y) {
    AskForHugePages(*y);
    const int64_t p = blocks.dimensions()[0] / columns.dimensions()[0];
    return Product<float>{Describe(offsets, columns, x, p, 1, 1, true), blocks.typed_data<float>(),
                          x.typed_data<float>(), y->typed_data<float>()};
  };
  const Product<float> job = describe(a, ax), rider = describe(b, bx);
  switch (job.a.p) {
    case 1:
      MultiplyWithRider<1>(pool, job, rider);
      break;
    case 2:
      MultiplyWithRider<2>(pool, job, rider);
      break;
    case 3:
      MultiplyWithRider<3>(pool, job, rider);
      break;
    default:
      return ffi::Error::InvalidArgument("a pair's first blocks have one to three rows");
  }
  return ffi::Error::Success();
}

ffi::Error MultiplyOuter(ffi::ThreadPool pool, Indices offsets, Indices columns, ffi::AnyBuffer u,
                         ffi::AnyBuffer x, int64_t p, int64_t q, int64_t channels, bool centred,
                         Output blocks) {
  return WithFloatType(x.element_type(), [&](auto zero) {
    using T = decltype(zero);
    const Layout a = Describe(offsets, columns, x, p, q, channels, centred);
    const Outer<T> job{a, u.typed_data<T>(), x.typed_data<T>(), blocks->typed_data<T>()};
    if constexpr (std::is_same_v<T, float>) {
      if (IsSquareOnManyChannels(a)) return AlongChannels<SquareOuter>(pool, job);
    }
    ForEachRow(pool, a, job);
  });
}

ffi::Error GroupKeys(Indices keys, ffi::Result<Indices> offsets, ffi::Result<Indices> order) {
  const bool in_range = Group(keys.typed_data(), keys.element_count(), offsets->element_count() - 1,
                              offsets->typed_data(), order->typed_data());
  return in_range ? ffi::Error::Success() : ffi::Error::InvalidArgument("an index is out of range");
}

auto PatternAndTwoArrays() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<Indices>()
      .Arg<Indices>()
      .Arg<ffi::AnyBuffer>()
      .Arg<ffi::AnyBuffer>();
}

auto Signature() {
  return PatternAndTwoArrays()
      .Attr<int64_t>("p")
      .Attr<int64_t>("q")
      .Attr<int64_t>("channels")
      .Attr<bool>("centred")
      .Ret<ffi::AnyBuffer>();
}

auto PairSignature() {
  return PatternAndTwoArrays().Arg<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>();
}

auto GroupSignature() { return ffi::Ffi::Bind().Arg<Indices>().Ret<Indices>().Ret<Indices>(); }

}  // namespace
}  // namespace sheafops

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(sheafops_product, sheafops::Multiply, sheafops::Signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(sheafops_outer, sheafops::MultiplyOuter, sheafops::Signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(sheafops_pair, sheafops::MultiplyPair, sheafops::PairSignature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(sheafops_group, sheafops::GroupKeys, sheafops::GroupSignature());
#pragma GCC visibility pop
