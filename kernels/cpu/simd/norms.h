#pragma once

#include "kernels/cpu/simd/row.h"
#include "kernels/cpu/team.h"

// The fused norms, with the arguments of the GPU's. A row is widened once, and stays in the first-level cache.

namespace sla2::kernels::cpu {
namespace {

namespace norms = cuda::norms;

/// A token's channels. What is past the width is zero after read().
class TokenRow {
 public:
  explicit TokenRow(const norms::RowShape& shape)
      : width_(Index{2} * shape.pairs),
        narrow_(shape.element == cuda::Element::kFloat16 ? Element::kFloat16 : Element::kBFloat16) {}

  /// Reads row `index` of an array, or zeros if that is null.
  template <class T>
  TokenRow(const norms::RowShape& shape, const T* rows, Index index) : TokenRow(shape) {
    read(rows, index);
  }

  template <class T>
  void read(const T* rows, Index index) {
    read_row(rows == nullptr ? rows : rows + index * width_, element_of<T>(), width_, values_);
  }

  template <class T>
  void write(T* rows, Index index) const {
    if (rows != nullptr) write_row(values_, width_, rows + index * width_, element_of<T>());
  }

  /// Writes make(c) in place of the vector that starts at channel c.
  template <class T>
  [[gnu::always_inline]] void write(T* rows, Index index, const auto& make) const {
    write_vectors(width_, rows + index * width_, element_of<T>(), make);
  }

  /// Reads each head from `stride` elements after the last.
  template <class T>
  void read_heads(const T* first, Index head_dim, Index stride) {
    for (Index c = 0; c < width_; c += head_dim, first += stride)
      read_row(first, element_of<T>(), head_dim, values_ + c);
    clear_padding();
  }

  void clear_padding() { store(values_ + width_, Floats{}); }

  Floats operator[](Index c) const { return load(values_ + c); }

  /// The vector that starts at channel c becomes make(c).
  [[gnu::always_inline]] void set(const auto& make) {
    for (Index c = 0, end = width_; c < end; c += kLanes) store(values_ + c, make(c));
  }

  /// Where row `index` of an array starts, for mean_of().
  template <class T>
  const T* to_fetch(const T* rows, Index index) const {
    return rows != nullptr ? rows + index * width_ : reinterpret_cast<const T*>(values_);
  }

  /// Each addition waits for the last. That leaves time to bring `rows` into the cache, to be read or written.
  [[gnu::always_inline]] float mean_of(const auto& term, const auto*... rows) const {
    Floats sum{};
    for (Index c = 0; c < width_; c += kLanes) {
      (prefetch(reinterpret_cast<const char*>(rows + c)), ...);
      sum += term(c);
    }
    return sum_of_lanes(sum)[0] / width_;
  }

 private:
  template <class T>
  Element element_of() const {
    return sizeof(T) == sizeof(float) ? Element::kFloat32 : narrow_;
  }

  Index width_;
  Element narrow_;
  alignas(64) float values_[norms::kWidestRow + kLanes];
};

constexpr const float* kZeroRow = nullptr;

/// Rows `first` up to `last` of all samples', which are of one sample and share a partial sum.
struct Run {
  Index index, sample, first, last;
};

template <class Work>
void for_each_run(Team& team, const norms::RowShape& shape, const Work& work) {
  const Index runs = norms::summed_runs(shape.tokens);
  team.for_each(shape.samples * runs, [&](Index index, Index /*thread*/) {
    const Index sample = index / runs;
    const Index first = sample * shape.tokens + index % runs * norms::kSummedRows;
    work(Run{index, sample, first, smaller(first + norms::kSummedRows, (sample + 1) * shape.tokens)});
  });
}

/// It fetches `rows` meanwhile.
[[gnu::always_inline]] inline float inverse_rms(const TokenRow& x, float eps, const auto*... rows) {
  return 1 / __builtin_sqrtf(x.mean_of([&](Index c) { return x[c] * x[c]; }, rows...) + eps);
}

inline void add_norm(Team& team, const norms::AddNormArguments& a) {
  for_each_run(team, a.shape, [&](Run run) {
    const TokenRow gate(a.shape, a.gate, run.sample);
    const TokenRow weight(a.shape, a.weight, run.sample);
    const TokenRow bias(a.shape, a.bias, run.sample);
    for (Index row = run.first; row < run.last; ++row) {
      TokenRow x(a.shape, a.x, row);
      if (a.branch != nullptr) {
        const TokenRow branch(a.shape, a.branch, row);
        x.set([&](Index c) { return x[c] + (a.gate != nullptr ? branch[c] * gate[c] : branch[c]); });
        x.write(a.sum, row);
      }
      if (a.normed == nullptr) continue;
      // The mean is taken off first, since a large one would swamp the variance.
      const float mean =
          x.mean_of([&](Index c) { return x[c]; }, x.to_fetch(a.sum, row + 1), x.to_fetch(a.normed, row));
      x.set([&](Index c) { return x[c] - mean; });
      x.clear_padding();
      const float scale = inverse_rms(x, a.shape.eps, x.to_fetch(a.x, row + 1), x.to_fetch(a.branch, row + 1));
      x.write(a.normed, row, [&](Index c) { return fma(x[c] * scale, weight[c], bias[c]); });
      a.moments[2 * row] = mean;
      a.moments[2 * row + 1] = scale;
    }
  });
}

inline void add_norm_backward(Team& team, const norms::AddNormBackwardArguments& a) {
  for_each_run(team, a.shape, [&](Run run) {
    const TokenRow gate(a.shape, a.gate, run.sample);
    const TokenRow weight(a.shape, a.weight, run.sample);
    TokenRow d_gate(a.shape, kZeroRow, 0);
    TokenRow d_weight(a.shape, kZeroRow, 0);
    TokenRow d_bias(a.shape, kZeroRow, 0);
    for (Index row = run.first; row < run.last; ++row) {
      TokenRow d_x(a.shape, a.d_sum, row);
      if (a.d_normed != nullptr) {
        const float mean = a.moments[2 * row];
        const float scale = a.moments[2 * row + 1];
        TokenRow unit(a.shape, a.sum, row);
        TokenRow d(a.shape, a.d_normed, row);
        unit.set([&](Index c) { return (unit[c] - mean) * scale; });
        d_weight.set([&](Index c) { return fma(d[c], unit[c], d_weight[c]); });
        d_bias.set([&](Index c) { return d_bias[c] + d[c]; });
        d.set([&](Index c) { return d[c] * weight[c]; });
        const float d_mean = d.mean_of([&](Index c) { return d[c]; });
        const float along = d.mean_of([&](Index c) { return d[c] * unit[c]; });
        d_x.set([&](Index c) { return d_x[c] + (d[c] - d_mean - unit[c] * along) * scale; });
      }
      d_x.write(a.d_x, row);
      if (a.d_gate != nullptr) {
        const TokenRow branch(a.shape, a.branch, row);
        d_gate.set([&](Index c) { return fma(d_x[c], branch[c], d_gate[c]); });
      }
      if (a.gate != nullptr) d_x.set([&](Index c) { return d_x[c] * gate[c]; });
      d_x.write(a.d_branch, row);
    }
    d_gate.write(a.d_gate, run.index);
    d_weight.write(a.d_weight, run.index);
    d_bias.write(a.d_bias, run.index);
  });
}

constexpr size_t real_lane(size_t lane) { return lane & ~size_t{1}; }
constexpr size_t imaginary_lane(size_t lane) { return lane | 1U; }

/// Turns `x` forwards if `direction` is 1, and back if it is -1.
inline void rotate(TokenRow& x, const norms::HeadNormInputs& in, Index row, float direction) {
  if (in.turns == nullptr) return;
  TokenRow turns(in.shape);
  turns.read_heads(in.turns + row % in.shape.tokens * 2 * in.head_pairs, 2 * in.head_pairs, /*stride=*/0);
  Floats signs;
  for (Index lane = 0; lane < kLanes; ++lane) signs[lane] = lane % 2 == 0 ? -direction : direction;
  x.set([&](Index c) {
    const Floats sines = shuffle<imaginary_lane>(turns[c], turns[c]) * signs;
    return fma(shuffle<opposite_lane<1>>(x[c], x[c]), sines, x[c] * shuffle<real_lane>(turns[c], turns[c]));
  });
}

inline void head_norm(Team& team, const norms::HeadNormArguments& a) {
  const norms::HeadNormInputs& in = a.inputs;
  for_each_run(team, in.shape, [&](Run run) {
    const TokenRow weight(in.shape, in.weight, 0);
    for (Index row = run.first; row < run.last; ++row) {
      TokenRow x(in.shape, in.x, row);
      const float scale = inverse_rms(x, in.shape.eps, x.to_fetch(a.out, row + 1));
      x.set([&](Index c) { return x[c] * scale * weight[c]; });
      rotate(x, in, row, 1);
      x.write(a.out, row);
    }
  });
}

inline void head_norm_backward(Team& team, const norms::HeadNormBackwardArguments& a) {
  const norms::HeadNormInputs& in = a.inputs;
  for_each_run(team, in.shape, [&](Run run) {
    const TokenRow weight(in.shape, in.weight, 0);
    TokenRow d_weight(in.shape, kZeroRow, 0);
    for (Index row = run.first; row < run.last; ++row) {
      const TokenRow x(in.shape, in.x, row);
      const float scale = inverse_rms(x, in.shape.eps);
      TokenRow d(in.shape);
      d.read_heads(a.d_out + run.sample * a.sample_stride + row % in.shape.tokens * a.token_stride, 2 * in.head_pairs,
                   a.head_stride);
      rotate(d, in, row, -1);
      d_weight.set([&](Index c) { return fma(d[c], x[c] * scale, d_weight[c]); });
      const float along = d.mean_of([&](Index c) { return d[c] * weight[c] * x[c]; }) * scale * scale;
      d.set([&](Index c) { return (d[c] * weight[c] - x[c] * along) * scale; });
      d.write(a.d_x, row);
    }
    d_weight.write(a.d_weight, run.index);
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
