#pragma once

#include "kernels/cpu/simd/bytes.h"
#include "kernels/cpu/simd/centroids.h"
#include "kernels/cpu/simd/gelu.h"
#include "kernels/cpu/simd/mix_backward.h"
#include "kernels/cpu/simd/norms.h"
#include "kernels/cpu/simd/peak.h"
#include "kernels/cpu/simd/router.h"

#ifndef SLA2_AMX
#include "kernels/cpu/simd/feed_forward.h"
#endif

// All the steps, for the instruction set that vector.h selects.

namespace sla2::kernels::cpu {
namespace {

template <Index kDim, class Format>
constexpr Steps kSteps = {route<kDim>,
                          token_mean<kDim>,
                          sparse_forward<kDim, Format>,
                          mix<kDim, Format>,
                          forward<kDim, Format>,
                          backward<kDim, Format>,
                          sparse_backward<kDim, Format>,
                          centroid_forward<kDim, Format>,
                          centroid_backward<kDim, Format>};

template <class Format>
constexpr Kernels kernels_in(const Kernels* in_bfloat16 = nullptr) {
  return {.heads_of_64 = kSteps<64, Format>,
          .heads_of_128 = kSteps<128, Format>,
          .rows = {add_norm, add_norm_backward, head_norm, head_norm_backward, gelu, round_rows, scale_sums},
#ifndef SLA2_AMX
          .byte_linear = byte_linear,
          .feed_forward = feed_forward,
#endif
          .uses_vnni = kUsesVnni,
          .thread_setup = kThreadSetup,
          .spin_on_floats = spin<typename Format::Arithmetic, typename Format::Word, Format::kPerWord>,
          .spin_on_bytes = spin<ByteArithmetic, uint32_t, 4>,
          .in_bfloat16 = in_bfloat16};
}

#ifdef SLA2_BFLOAT16
constexpr Kernels kInBFloat16 = kernels_in<BFloat16>();
#endif

}  // namespace
}  // namespace sla2::kernels::cpu
