// The kernels and the emulator could share a wrong idea of a fragment. So here the operands are laid out, and the
// results read, by NVIDIA's own description of each instruction in CuTe.

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_fp8.h>
#include <gtest/gtest.h>

#include <bit>
#include <cute/tensor.hpp>
#include <random>

#include "tests/kernels/cuda/emulator/emulator.h"

// These need the definitions above.
#include <cute/atom/copy_traits_sm75.hpp>
#include <cute/atom/mma_traits_sm80.hpp>
#include <cute/atom/mma_traits_sm89.hpp>

namespace sla2::kernels::cuda::emulator {
namespace {

/// Requires `matches` to hold, and to fail once two lanes of its instruction are swapped.
void expect_only_this_layout(const std::function<bool(const Options&)>& matches) {
  std::set<Use> uses;
  EXPECT_TRUE(matches({.broken = std::nullopt, .seen = &uses}));
  std::erase_if(uses, [](const Use& use) { return use.kind != Use::Kind::kFragments; });
  ASSERT_EQ(uses.size(), 1);
  EXPECT_FALSE(matches({.broken = *uses.begin()}));
}

/// Small whole numbers, whose products and sums every format holds exactly.
std::vector<float> random_matrix(size_t size, unsigned seed) {
  std::mt19937 random(seed);
  std::vector<float> matrix(size);
  for (float& x : matrix) x = static_cast<float>(random() % 15) - 7;
  return matrix;
}

/// This lane's part of a matrix. A CuTe layout maps (lane, value) to a place in it, counted column by column.
template <class Fragment, class T, class Layout>
Fragment fragment_of(const std::vector<float>& matrix) {
  std::array<T, sizeof(Fragment) / sizeof(T)> values;
  for (size_t i = 0; i < values.size(); ++i) values[i] = T(matrix[Layout{}(thread_index(), static_cast<int>(i))]);
  return std::bit_cast<Fragment>(values);
}

template <class Instruction, class Sums>
void expect_product(void (*mma)(Sums&, FragmentA, FragmentB, Site)) {
  using Traits = cute::MMA_Traits<Instruction>;
  constexpr size_t kRows = cute::size<0>(typename Traits::Shape_MNK{});
  constexpr size_t kColumns = cute::size<1>(typename Traits::Shape_MNK{});
  constexpr size_t kTerms = cute::size<2>(typename Traits::Shape_MNK{});
  const std::vector<float> a = random_matrix(kRows * kTerms, 1);
  const std::vector<float> transposed_b = random_matrix(kColumns * kTerms, 2);
  const std::vector<float> c = random_matrix(kRows * kColumns, 3);
  std::vector<float> d = c;
  for (size_t i = 0; i < d.size(); ++i) {
    for (size_t k = 0; k < kTerms; ++k) d[i] += a[i % kRows + k * kRows] * transposed_b[i / kRows + k * kColumns];
  }

  expect_only_this_layout([&](const Options& options) {
    bool same = true;
    const auto code = [&] {
      const auto sums_of = fragment_of<Sums, typename Traits::ValTypeC, typename Traits::CLayout>;
      Sums sums = sums_of(c);
      mma(sums, fragment_of<FragmentA, typename Traits::ValTypeA, typename Traits::ALayout>(a),
          fragment_of<FragmentB, typename Traits::ValTypeB, typename Traits::BLayout>(transposed_b), Site::current());
      same = same && sums == sums_of(d);
    };
    run_block(kLanes, 0, code, options);
    return same;
  });
}

TEST(CuTe, AgreesOnBFloat16Products) { expect_product<cute::SM80_16x8x16_F32BF16BF16F32_TN>(mma_bfloat16); }
TEST(CuTe, AgreesOnFloat16Products) { expect_product<cute::SM80_16x8x16_F32F16F16F32_TN>(mma_float16); }
TEST(CuTe, AgreesOnInt8Products) { expect_product<cute::SM80_16x8x32_S32S8S8S32_TN>(mma_int8); }
TEST(CuTe, AgreesOnE4m3Products) { expect_product<cute::SM89_16x8x32_F16E4M3E4M3F16_TN>(mma_e4m3); }

/// CuTe numbers the bits that are moved, and says which of them each lane names and which it gets.
template <class Instruction>
void expect_load(std::array<Word, 4> (*load)(Shared, Site)) {
  using Traits = cute::Copy_Traits<Instruction>;
  const auto elements_of = [](auto layout) {
    std::array<uint16_t, 8> elements{};
    for (int i = 0; i < 8; ++i) elements[i] = layout(thread_index(), 16 * i) / 16;
    return elements;
  };
  expect_only_this_layout([&](const Options& options) {
    bool same = true;
    const auto code = [&] {
      // The rows need not lie in order.
      const Shared row = 16 * (thread_index() * 5 % kLanes);
      const auto halves = std::bit_cast<std::array<Pair, 2>>(elements_of(typename Traits::SrcLayout{}));
      store_shared_pair(row, halves[0]);
      store_shared_pair(row + 8, halves[1]);
      barrier();
      const auto loaded = std::bit_cast<std::array<uint16_t, 8>>(load(row, Site::current()));
      same = same && loaded == elements_of(typename Traits::DstLayout{});
    };
    run_block(kLanes, 16 * kLanes, code, options);
    return same;
  });
}

TEST(CuTe, AgreesOnLoadsOfMatrices) { expect_load<cute::SM75_U32x4_LDSM_N>(load_matrices); }
TEST(CuTe, AgreesOnTransposedLoads) { expect_load<cute::SM75_U16x8_LDSM_T>(load_matrices_transposed); }

template <class T>
Word word_of(const T& halves) {
  return halves.x | Word{halves.y} << 16U;
}

/// The kernels convert through the toolkit's functions, which run on the host too.
TEST(Toolkit, AgreesOnConversions) {
  run_block(kLanes, 0, [] {
    std::mt19937 random(thread_index());
    std::normal_distribution<float> normal;
    for (int exponent = -28; exponent < 18; ++exponent) {
      const float a = std::ldexp(normal(random), exponent);
      const float b = normal(random);
      EXPECT_EQ(pack_bfloat16(a, b), word_of<__nv_bfloat162_raw>(__floats2bfloat162_rn(a, b)));
      EXPECT_EQ(pack_e4m3(a, b), __nv_cvt_float2_to_fp8x2({a, b}, __NV_SATFINITE, __NV_E4M3));
      const __half2 halves = __floats2half2_rn(a, b);
      EXPECT_EQ(pack_float16(a, b), word_of<__half2_raw>(halves));
      EXPECT_EQ(unpack_float16(word_of<__half2_raw>(halves)),
                (Pair{__half22float2(halves).x, __half22float2(halves).y}));
    }
  });
}

}  // namespace
}  // namespace sla2::kernels::cuda::emulator
