// Spectral differentiation: transform, recurrence and inverse transform, fused in shared memory.
//
// Both transforms are y_k = sum_j x_j exp(-2 pi i j k / P) for j, k < n. With P = n that is the
// DFT. With P = 2n - 2, its real part is the DCT-I. Bluestein's identity 2 j k = j^2 + k^2 - (k -
// j)^2 makes it a convolution for any n, which a radix-2 FFT does in place.
#include "cuda/launch.cuh"
#include "recurrence.hpp"

namespace bwler::cuda {
namespace {

constexpr int kThreads = 256, kMostLines = 64;

template <class T>
struct alignas(2 * sizeof(T)) Complex {
  T re, im;
  BWLER_INLINE Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  BWLER_INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  BWLER_INLINE Complex operator*(Complex z) const {
    return {re * z.re - im * z.im, re * z.im + im * z.re};
  }
};

// One more entry a line puts the same node of neighbouring lines in different banks.
template <class T>
struct Shared {
  Complex<T> entries[kTransformBytes / sizeof(Complex<T>) + kMostLines];
};

// One warp applies recurrence.hpp's chebyshev_derivative, or its transpose, to a line. Either is a
// running sum within each parity, which shuffles compute 32 entries at a time. A lane writes only
// the entries that it has read, so `from` may be `to`.
template <class T>
BWLER_INLINE void chebyshev_scan(const T* from, T* to, int stride, Index n, T scale,
                                 bool transposed) {
  const int lane = threadIdx.x % kWarp;
  T same_parity = 0, newest = 0;  // the sums at the end of the last round
  for (Index done = 0; done < n; done += kWarp) {
    const bool inside = done + lane < n;
    const Index k = transposed ? done + lane : n - 1 - done - lane;
    const T rate = T(2 * k), halved = k == 0 ? T(0.5) : T(1);
    T sum = inside ? from[k * stride] * (transposed ? halved : rate) : T(0);
    BWLER_UNROLL
    for (int reach = 2; reach < kWarp; reach *= 2) {
      const T earlier = __shfl_up_sync(kWholeWarp, sum, reach);
      if (lane >= reach) sum += earlier;
    }
    sum += same_parity;
    const T before = __shfl_up_sync(kWholeWarp, sum, 1);
    if (inside)
      to[k * stride] = (lane == 0 ? newest : before) * (transposed ? rate : halved) * scale;
    same_parity = __shfl_sync(kWholeWarp, sum, kWarp - 2 + lane % 2);
    newest = __shfl_sync(kWholeWarp, sum, kWarp - 1);
  }
}

// The lines of one block, in shared memory. The whole block must call each method.
template <class T>
struct Transforms {
  int count, n, length, shift;  // length = 1 << shift
  const Complex<T>* chirp;

  BWLER_INLINE Complex<T>* line(int index) const {
    return shared<Shared<T>>().entries + index * (length + 1);
  }

  // Calls visit(entry, k) for every entry of every line.
  template <class Visit>
  BWLER_INLINE void for_entries(Visit visit) const {
    for (int i = threadIdx.x; i < count * length; i += kThreads) {
      const int k = i & (length - 1);
      visit(line(i >> shift)[k], k);
    }
    __syncthreads();  // every entry has been visited
  }

  // Combines the entries that are 2^level apart: visit(low, high, root of unity).
  template <class Visit>
  BWLER_INLINE void for_butterflies(int level, Visit visit) const {
    const Complex<T>* roots = chirp + n + length;
    for (int i = threadIdx.x; i < count * length / 2; i += kThreads) {
      const int pair = i & (length / 2 - 1), offset = pair & ((1 << level) - 1);
      Complex<T>* low = line(i >> (shift - 1)) + 2 * pair - offset;
      visit(low[0], low[1 << level], roots[offset << (shift - 1 - level)]);
    }
    __syncthreads();  // this level is done
  }

  // Replaces the first n entries of each line by the transform of prepare(entry, k).
  template <class Prepare>
  BWLER_INLINE void transform(Prepare prepare) const {
    using C = Complex<T>;
    for_entries([&](C& z, int k) { z = k < n ? prepare(z, k) * chirp[k] : C{0, 0}; });
    // The forward FFT leaves bit-reversed order, and the inverse one takes it.
    for (int level = shift - 1; level >= 0; --level) {
      for_butterflies(level, [](C& low, C& high, C root) {
        const C difference = low - high;
        low = low + high;
        high = difference * root;
      });
    }
    for_entries([&](C& z, int k) { z = z * chirp[n + k]; });
    for (int level = 0; level < shift; ++level) {
      for_butterflies(level, [](C& low, C& high, C root) {
        const C turned = high * C{root.re, -root.im};
        high = low - turned;
        low = low + turned;
      });
    }
    for_entries([&](C& z, int k) {
      if (k < n) z = z * chirp[k];
    });
  }
};

// With C the cosine matrix, H the halving of the ends and R the recurrence, the Chebyshev
// derivative is C (-R) (2 / N) H C H; the sign is there because the nodes ascend.
template <class T>
BWLER_INLINE void differentiate_in_place(const Transforms<T>& lines, const Derivative<T>& d) {
  using C = Complex<T>;
  const int n = lines.n;
  const bool polynomial = d.basis == Basis::polynomial;
  const auto halved = [n](int k) { return k == 0 || k == n - 1 ? T(0.5) : T(1); };
  const auto normalise = [&](C& z, int k) { z.re *= 2 * halved(k) / T(n - 1); };

  lines.transform(
      [&](C z, int k) { return C{z.re * (polynomial && !d.transposed ? halved(k) : T(1)), 0}; });
  if (polynomial) {
    if (!d.transposed) lines.for_entries(normalise);
    for (int index = threadIdx.x / kWarp; index < lines.count; index += kThreads / kWarp) {
      T* coefficients = reinterpret_cast<T*>(lines.line(index));
      for (Index step = 0; step < least(d.order, n); ++step) {
        chebyshev_scan(coefficients, coefficients, 2, n, -d.scale, d.transposed);
      }
    }
    __syncthreads();  // the recurrences are done
    if (d.transposed) lines.for_entries(normalise);
  }
  lines.transform([&](C z, int k) {
    if (polynomial) return C{z.re, 0};
    // The conjugate holds the coefficients of cosine and sine, and makes the DFT its own inverse.
    C wave{z.re / T(n), 2 * k == n ? T(0) : -z.im / T(n)};
    differentiate_wave(wave.re, wave.im, 2 * k <= n ? k : k - n, d);
    if (2 * k == n) wave.im = 0;
    return wave;
  });
  if (polynomial && d.transposed) lines.for_entries([&](C& z, int k) { z.re *= halved(k); });
}

template <class T>
__global__ void __launch_bounds__(kThreads, 2)
    differentiate_kernel(const Lines<T> work, const Derivative<T> derivative, const T* table,
                         int shift, int together) {
  const Index total = work.outer * work.inner;
  const int n = int(work.n);
  for (Index first = Index(blockIdx.x) * together; first < total;
       first += Index(gridDim.x) * together) {
    const Transforms<T> lines{int(least(together, total - first)), n, 1 << shift, shift,
                              reinterpret_cast<const Complex<T>*>(table)};
    // Neighbouring threads take neighbouring addresses: along a line if it is contiguous, and
    // across the lines if not.
    const auto for_values = [&](auto visit) {
      BWLER_ROLLED
      for (int i = threadIdx.x; i < lines.count * n; i += kThreads) {
        const int index = work.inner == 1 ? i / n : i % lines.count;
        const int j = work.inner == 1 ? i % n : i / lines.count;
        const Index outer = (first + index) / work.inner, offset = (first + index) % work.inner;
        visit(lines.line(index)[j], (outer * n + j) * work.inner + offset);
      }
      __syncthreads();  // the values have been moved
    };
    for_values([&](Complex<T>& z, Index at) { z = {work.input[at], 0}; });
    differentiate_in_place(lines, derivative);
    for_values([&](Complex<T>& z, Index at) { work.output[at] = z.re; });
  }
}

// The middle stage alone, for lines of any length, with one line a warp.
template <class T>
__global__ void __launch_bounds__(kThreads, 2)
    recurrence_kernel(const Lines<T> work, const Derivative<T> d) {
  constexpr int kWarps = kThreads / kWarp;
  const Index n = work.n;
  Index line = Index(blockIdx.x) * kWarps + threadIdx.x / kWarp;
  for (; line < work.outer; line += Index(gridDim.x) * kWarps) {
    const T* from = work.input + line * n;
    T* to = work.output + line * n;
    if (d.basis == Basis::polynomial) {
      for (Index step = 0; step < least(d.order, n); ++step) {
        chebyshev_scan(step == 0 ? from : to, to, 1, n, d.scale, d.transposed);
      }
      continue;
    }
    if (threadIdx.x % kWarp == 0) to[0] = 0;
    for (Index k = 1 + threadIdx.x % kWarp; 2 * k <= n; k += kWarp) {
      T cosine = from[2 * k - 1], sine = 2 * k < n ? from[2 * k] : T(0);
      differentiate_wave(cosine, sine, k, d);
      to[2 * k - 1] = cosine;
      if (2 * k < n) to[2 * k] = sine;
    }
  }
}

}  // namespace

template <class T>
void differentiate(const Lines<T>& lines, const Derivative<T>& derivative, const Chirp<T>& chirp,
                   Stream stream) {
  constexpr Index kEntries = kTransformBytes / sizeof(Complex<T>);
  int shift = 1;
  while (Index(1) << shift < least(chirp.length, kEntries)) ++shift;
  if (lines.n < 2 || chirp.length != Index(1) << shift || chirp.length < 2 * lines.n - 2) {
    throw std::invalid_argument("this line does not fit the fused CUDA derivative");
  }
  const Index total = lines.outer * lines.inner;
  if (total == 0) return;
  const Index together = least(least(kEntries / chirp.length, kMostLines), total);
  const Index bytes = together * (chirp.length + 1) * Index(sizeof(Complex<T>));
  launch(differentiate_kernel<T>, ceil_div(total, together), kThreads, bytes, stream, lines,
         derivative, chirp.table, shift, int(together));
}

template <class T>
void apply_recurrence(const Lines<T>& lines, const Derivative<T>& derivative, Stream stream) {
  const Index tasks = ceil_div(lines.outer, kThreads / kWarp);
  launch(recurrence_kernel<T>, tasks, kThreads, 0, stream, lines, derivative);
}

template void differentiate(const Lines<float>&, const Derivative<float>&, const Chirp<float>&,
                            Stream);
template void differentiate(const Lines<double>&, const Derivative<double>&, const Chirp<double>&,
                            Stream);
template void apply_recurrence(const Lines<float>&, const Derivative<float>&, Stream);
template void apply_recurrence(const Lines<double>&, const Derivative<double>&, Stream);

}  // namespace bwler::cuda
