#pragma once

#include <ATen/ATen.h>

#include <limits>

#include "kernels/cuda/backend.h"

// The way from tensors to launches. Nothing here reads a tensor's values, so the host never waits for the GPU.

namespace sla2::kernels::cuda {

inline constexpr Index kAlignment = 16;

inline float* floats_of(const at::Tensor& x) { return static_cast<float*>(x.mutable_data_ptr()); }

inline bool starts_aligned(const at::Tensor& x) {
  return reinterpret_cast<uintptr_t>(x.const_data_ptr()) % kAlignment == 0;
}

/// `x` as a Source needs it, which is usually as it is.
inline at::Tensor as_source(const at::Tensor& x) {
  bool fits = starts_aligned(x) && x.stride(3) == 1;
  for (int axis = 0; axis < 3; ++axis) {
    fits = fits && (x.size(axis) == 1 || x.stride(axis) * x.element_size() % kAlignment == 0);
  }
  return fits ? x : x.clone(at::MemoryFormat::Contiguous);
}

/// [batch, heads, ...] as a contiguous and aligned [all heads, ...].
inline at::Tensor by_head(const at::Tensor& x) {
  return (x.is_contiguous() && starts_aligned(x) ? x : x.clone(at::MemoryFormat::Contiguous)).flatten(0, 1);
}

/// [all heads, ...] as [batch, heads, ...].
inline at::Tensor by_sample(const at::Tensor& x, const at::Tensor& like) {
  return x.unflatten(0, {like.size(0), like.size(1)});
}

/// Some of the heads of a call, counted batch after batch, and the launches on them.
class Heads {
 public:
  /// All heads of `x`.
  Heads(const Launcher& launcher, const at::Tensor& x) : launcher_(launcher), options_(x.options()), dim_(x.size(3)) {
    // Kernels count tokens, warps and thread blocks in 32 bits. No GPU has the memory to get near this.
    TORCH_CHECK_VALUE(x.size(0) * x.size(1) * (x.size(2) + 1024) <= std::numeric_limits<int>::max(),
                      "sla2.attention: the cuda kernels take fewer than 2^31 tokens in all, but q is ", x.sizes());
    const Index tokens = x.size(2);
    shape_ = {static_cast<int>(x.size(0) * x.size(1)), static_cast<int>(tokens), static_cast<int>(query_blocks(tokens)),
              static_cast<int>(key_blocks(tokens)),
              x.scalar_type() == at::kHalf ? Element::kFloat16 : Element::kBFloat16};
  }

  /// Into as few parts of at most `limit` heads as can be, and of about one size.
  std::vector<Heads> split(Index limit) const {
    const Index most = divide_up(shape_.heads, divide_up(shape_.heads, limit));
    std::vector<Heads> parts;
    for (Index first = 0; first < shape_.heads; first += most) {
      Heads& part = parts.emplace_back(*this);
      part.first_ = static_cast<int>(first);
      part.shape_.heads = static_cast<int>(std::min(most, shape_.heads - first));
    }
    return parts;
  }

  const Shape& shape() const { return shape_; }
  int dim() const { return dim_; }
  size_t element() const { return static_cast<size_t>(shape_.element); }
  const Kernels& common_kernels() const { return launcher_.kernels(); }
  const HeadKernels& kernels() const {
    return dim_ == 64 ? common_kernels().heads_of_64 : common_kernels().heads_of_128;
  }

  /// [these heads, each...], not yet written.
  at::Tensor make(std::vector<int64_t> each, at::ScalarType type = at::kFloat) const {
    each.insert(each.begin(), shape_.heads);
    return at::empty(each, options_.dtype(type));
  }

  /// These heads' part of a contiguous [all heads, ...].
  template <class T>
  const T* read(const at::Tensor& x) const {
    return static_cast<const T*>(x.const_data_ptr()) + first_ * x.stride(0);
  }
  template <class T>
  T* write(const at::Tensor& x) const {
    return static_cast<T*>(x.mutable_data_ptr()) + first_ * x.stride(0);
  }

  /// The same of one that may be absent.
  template <class T>
  T* write_if_defined(const at::Tensor& x) const {
    return x.defined() ? write<T>(x) : nullptr;
  }

  Source source(const at::Tensor& x) const {
    return {static_cast<const uint16_t*>(x.const_data_ptr()),
            x.stride(0),
            x.stride(1),
            x.stride(2),
            static_cast<int>(x.size(1)),
            first_};
  }

  /// Launches `warps` warps for each head, in thread blocks of `threads`, or else of the most that the kernel takes.
  template <class Arguments>
  void launch_warps(const Kernel<Arguments>& kernel, Index warps, const std::type_identity_t<Arguments>& arguments,
                    int threads = 0) const {
    if (threads == 0) threads = kernel.threads;
    launcher_.launch(kernel, static_cast<int>(divide_up(shape_.heads * warps * kLanes, threads)), threads, &arguments);
  }

  /// Launches `blocks` thread blocks for each head.
  template <class Arguments>
  void launch_blocks(const Kernel<Arguments>& kernel, Index blocks,
                     const std::type_identity_t<Arguments>& arguments) const {
    launch_warps(kernel, blocks * (kernel.threads / kLanes), arguments);
  }

  /// [heads, blocks, dim]. `x` is from as_source.
  at::Tensor pool(const at::Tensor& x, int block_size, Pooling pooling) const {
    const Index blocks = divide_up(shape_.tokens, block_size);
    at::Tensor pooled = make({blocks, dim_});
    launch_warps(kernels().pool, blocks, {shape_, source(x), block_size, pooling, floats_of(pooled)});
    return pooled;
  }

  /// The mean over tokens: [heads, dim].
  at::Tensor mean(const at::Tensor& x) const {
    return pool(x, kKeyRows, Pooling::kSumFromFirst).sum(1).div_(shape_.tokens).add_(x.select(2, 0).flatten(0, 1));
  }

  /// Turns the sums of blocks into their means, in place.
  at::Tensor to_means(const at::Tensor& sums, Index block_size) const {
    const Index last = sums.size(1) - 1;
    sums.narrow(1, 0, last).div_(block_size);
    sums.select(1, last).div_(shape_.tokens - last * block_size);
    return sums;
  }

 private:
  const Launcher& launcher_;
  at::TensorOptions options_;
  int dim_;
  Shape shape_{};
  int first_ = 0;
};

/// Keeps alive what an Upstream points to.
class UpstreamTensors {
 public:
  /// grad.log_sum_exp may be absent.
  UpstreamTensors(const Heads& all, const SparseOutput& grad, at::ScalarType type)
      : values_(as_source(grad.values.to(type))),
        terms_(all.make({all.shape().query_blocks, kSoftmaxTerms * kQueryBlock})) {
    if (!grad.log_sum_exp.defined()) return;
    const Index padding = all.shape().query_blocks * kQueryBlock - all.shape().tokens;
    d_log_sum_exp_ = by_head(at::constant_pad_nd(grad.log_sum_exp, {0, padding}));
  }

  Upstream of(const Heads& heads) const {
    return {heads.source(values_), heads.write_if_defined<float>(d_log_sum_exp_), heads.write<float>(terms_)};
  }

 private:
  at::Tensor values_, terms_, d_log_sum_exp_;
};

}  // namespace sla2::kernels::cuda
