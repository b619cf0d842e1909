#pragma once

#include "kernels/cuda/device/biased.h"
#include "kernels/cuda/device/block_states.h"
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

template <template <class> class Entry, template <int, Element> class K, int kDim>
auto for_each_element() {
  return std::array{kernel<Entry, K<kDim, Element::kBFloat16>>(), kernel<Entry, K<kDim, Element::kFloat16>>()};
}

template <template <class> class Entry, int kDim>
HeadKernels head_kernels() {
  using enum Element;
  return {.pool = kernel<Entry, Pool<kDim>>(),
          .quantize = kernel<Entry, Quantize<kDim>>(),
          .forward = {kernel<Entry, SparseForward<SixteenBits<kDim, kBFloat16>>>(),
                      kernel<Entry, SparseForward<SixteenBits<kDim, kFloat16>>>()},
          .forward_int8 = kernel<Entry, SparseForward<EightBits<kDim, Quantization::kInt8>>>(),
          .forward_fp8 = kernel<Entry, SparseForward<EightBits<kDim, Quantization::kFp8>>>(),
          .key_states = kernel<Entry, BlockStates<kDim, kKeyRows>>(),
          .query_states = kernel<Entry, BlockStates<kDim, kQueryRows>>(),
          .mix = kernel<Entry, Mix<kDim>>(),
          .query_mix_backward = kernel<Entry, QueryMixBackward<kDim>>(),
          .key_mix_backward = kernel<Entry, KeyMixBackward<kDim>>(),
          .query_backward = for_each_element<Entry, QueryBackward, kDim>(),
          .key_backward = for_each_element<Entry, KeyBackward, kDim>(),
          .biased_forward = for_each_element<Entry, BiasedForward, kDim>(),
          .biased_query_backward = for_each_element<Entry, BiasedQueryBackward, kDim>(),
          .biased_key_backward = for_each_element<Entry, BiasedKeyBackward, kDim>()};
}

template <template <class> class Entry>
Kernels all_kernels() {
  return {.select_top = kernel<Entry, SelectTop>(),
          .mark_kept = kernel<Entry, MarkKept>(),
          .list_keepers = kernel<Entry, ListKeepers>(),
          .heads_of_64 = head_kernels<Entry, 64>(),
          .heads_of_128 = head_kernels<Entry, 128>()};
}

}  // namespace sla2::kernels::cuda
