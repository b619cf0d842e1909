#pragma once

#include "kernels/cuda/device/mix.h"
#include "kernels/cuda/device/router.h"
#include "kernels/cuda/device/sparse_backward.h"
#include "kernels/cuda/device/sparse_forward.h"

// Every kernel that is built. Entry<K>::address() gives the function that runs K. Where the inputs' type matters only
// to loads and stores it is an argument, which keeps the instantiations few.

namespace sla2::kernels::cuda {

template <template <class> class Entry, class K>
Kernel<typename K::Arguments> kernel() {
  return {{Entry<K>::address(), K::kThreads, K::kSharedBytes, sizeof(typename K::Arguments)}};
}

template <template <class> class Entry, int kDim>
HeadKernels head_kernels() {
  using enum Element;
  return {
      .pool = kernel<Entry, Pool<kDim>>(),
      .quantize = kernel<Entry, Quantize<kDim>>(),
      .forward = {kernel<Entry, SparseForward<SixteenBits<kDim, kBFloat16>>>(),
                  kernel<Entry, SparseForward<SixteenBits<kDim, kFloat16>>>()},
      .forward_int8 = kernel<Entry, SparseForward<EightBits<kDim, Quantization::kInt8>>>(),
      .forward_fp8 = kernel<Entry, SparseForward<EightBits<kDim, Quantization::kFp8>>>(),
      .block_states = kernel<Entry, BlockStates<kDim>>(),
      .mix = kernel<Entry, Mix<kDim>>(),
      .query_mix_backward = kernel<Entry, QueryMixBackward<kDim>>(),
      .key_mix_backward = kernel<Entry, KeyMixBackward<kDim>>(),
      .query_backward = {kernel<Entry, QueryBackward<kDim, kBFloat16>>(),
                         kernel<Entry, QueryBackward<kDim, kFloat16>>()},
      .key_backward = {kernel<Entry, KeyBackward<kDim, kBFloat16>>(), kernel<Entry, KeyBackward<kDim, kFloat16>>()}};
}

template <template <class> class Entry>
Kernels all_kernels() {
  return {.select_top = kernel<Entry, SelectTop>(),
          .mark_kept = kernel<Entry, MarkKept>(),
          .list_keepers = kernel<Entry, ListKeepers>(),
          .sum_unlisted = kernel<Entry, SumUnlisted>(),
          .heads_of_64 = head_kernels<Entry, 64>(),
          .heads_of_128 = head_kernels<Entry, 128>()};
}

}  // namespace sla2::kernels::cuda
