#pragma once

#include "kernels/cuda/device/catalog.h"
#include "kernels/cuda/norms/add_norm.h"
#include "kernels/cuda/norms/bytes.h"
#include "kernels/cuda/norms/head_norm.h"

namespace sla2::kernels::cuda::norms {

template <template <class> class Entry>
NormKernels all_kernels() {
  return {.add_norm = kernel<Entry, AddNorm>(),
          .add_norm_backward = {kernel<Entry, AddNormBackward<false>>(), kernel<Entry, AddNormBackward<true>>()},
          .head_norm = kernel<Entry, HeadNorm>(),
          .head_norm_backward = {kernel<Entry, HeadNormBackward<false>>(), kernel<Entry, HeadNormBackward<true>>()},
          .round_rows = kernel<Entry, RoundRows>(),
          .scale_sums = kernel<Entry, ScaleSums>()};
}

}  // namespace sla2::kernels::cuda::norms
