// kernels/cuda/device/instructions.h on the host. The number formats are LibTorch's.

#include <c10/util/BFloat16.h>
#include <c10/util/Float8_e4m3fn.h>
#include <c10/util/Half.h>

#include <algorithm>
#include <bit>
#include <cmath>

#include "tests/kernels/cuda/emulator/block.h"

namespace sla2::kernels::cuda {
namespace {

using emulator::Block;
using emulator::Fault;
using emulator::WarpInstruction;
using emulator::WarpRegisters;

template <class Void>
Void* aligned(Void* address, size_t bytes) {
  if (reinterpret_cast<uintptr_t>(address) % bytes != 0) throw Fault("an access to global memory is misaligned");
  return address;
}

template <class T>
T copy_of(const void* address) {
  T x;
  std::memcpy(&x, address, sizeof x);
  return x;
}

template <class T>
T read_global(const void* address) {
  note_read(aligned(address, sizeof(T)), sizeof(T));
  return copy_of<T>(address);
}

template <class T>
void write_global(void* address, T x) {
  note_write(aligned(address, sizeof x), sizeof x);
  std::memcpy(address, &x, sizeof x);
}

template <class T>
T read_shared(Shared address, const Site& site) {
  Block& block = Block::current();
  return copy_of<T>(block.shared().read(block.noted({address, sizeof(T) / 4, site}), block.thread()));
}

template <class T>
void write_shared(Shared address, T x, const Site& site) {
  Block& block = Block::current();
  block.shared().write(block.noted({address, sizeof(T) / 4, site}), block.thread(), &x);
}

void require_fp8() {
  if (!has_fp8()) throw Fault("this GPU has no FP8 instructions");
}

/// Looks up the formats that are slow to convert.
template <class T>
struct Tabled {
  decltype(T::x) bits;

  static inline const std::vector<float> kValues = [] {
    std::vector<float> values;
    for (size_t code = 0; code <= std::numeric_limits<decltype(T::x)>::max(); ++code)
      values.push_back(T(code, T::from_bits()));
    return values;
  }();

  explicit operator float() const { return kValues[bits]; }
};

using Product = std::array<std::array<float, 8>, 16>;

/// A B, for fragments of T. Sums of int8 products are exact in float.
template <class T>
Product multiply(const WarpRegisters& registers) {
  constexpr size_t kPerWord = 4 / sizeof(T);
  std::array<std::array<float, 8 * kPerWord>, 16> a;
  std::array<std::array<float, 8>, 8 * kPerWord> b;
  for (size_t lane = 0; lane < kLanes; ++lane) {
    const size_t g = lane / 4;
    const size_t t = lane % 4;
    const auto left = copy_of<std::array<std::array<T, kPerWord>, 4>>(&registers.in[lane].a);
    const auto right = copy_of<std::array<std::array<T, kPerWord>, 2>>(&registers.in[lane].b);
    for (size_t e = 0; e < kPerWord; ++e) {
      for (size_t i = 0; i < 4; ++i)
        a[g + 8 * (i % 2)][(t + 4 * (i / 2)) * kPerWord + e] = static_cast<float>(left[i][e]);
      for (size_t i = 0; i < 2; ++i) b[(t + 4 * i) * kPerWord + e][g] = static_cast<float>(right[i][e]);
    }
  }
  Product d{};
  for (size_t k = 0; k < b.size(); ++k) {
    for (size_t row = 0; row < 16; ++row) {
      for (size_t column = 0; column < 8; ++column) d[row][column] += a[row][k] * b[k][column];
    }
  }
  return d;
}

/// add(c, the lane's four elements of A B) gives its results.
template <class T, auto kAdd>
FragmentD<Word> mma(FragmentA a, FragmentB b, FragmentD<Word> c, const Site& site) {
  static constexpr WarpInstruction kInstruction = {
      [](WarpRegisters& registers, const Site& /*site*/) {
        const Product d = multiply<T>(registers);
        for (size_t lane = 0; lane < kLanes; ++lane) {
          const auto element = [&](size_t i) { return d[lane / 4 + 8 * (i / 2)][2 * (lane % 4) + i % 2]; };
          registers.out[lane] = kAdd(registers.in[lane].c, {element(0), element(1), element(2), element(3)});
        }
      },
      /*makes_fragments=*/true, sizeof(T) == 2 ? "16-bit" : "8-bit",
      /*operations=*/2 * 16 * 8 * (32 / sizeof(T))};
  return Block::current().together(kInstruction, {a, b, c}, site);
}

FragmentD<Word> add_to_floats(FragmentD<Word> c, FragmentD<float> x) {
  for (size_t i = 0; i < 4; ++i) c[i] = to_bits(from_bits(c[i]) + x[i]);
  return c;
}

FragmentD<Word> add_to_integers(FragmentD<Word> c, FragmentD<float> x) {
  for (size_t i = 0; i < 4; ++i) c[i] += static_cast<int32_t>(x[i]);
  return c;
}

FragmentD<Word> add_to_halves(FragmentD<Word> c, FragmentD<float> x) {
  for (size_t i = 0; i < 2; ++i) {
    const Pair before = unpack_float16(c[i]);
    c[i] = pack_float16(before[0] + x[2 * i], before[1] + x[2 * i + 1]);
  }
  return c;
}

template <class T>
void mma_to_floats(FragmentD<float>& d, FragmentA a, FragmentB b, const Site& site) {
  d = std::bit_cast<FragmentD<float>>(mma<T, add_to_floats>(a, b, std::bit_cast<FragmentD<Word>>(d), site));
}

template <bool kTransposed>
std::array<Word, 4> ldmatrix(Shared row, const Site& row_site) {
  static constexpr WarpInstruction kInstruction = {
      [](WarpRegisters& registers, const Site& site) {
        std::array<std::array<uint16_t, 8>, kLanes> rows;
        for (size_t lane = 0; lane < kLanes; ++lane) {
          const emulator::Access access{static_cast<Shared>(registers.in[lane].a[0]), 4, site};
          std::memcpy(&rows[lane], Block::current().shared().read(access, emulator::SharedMemory::kSeveral), 16);
        }
        for (size_t lane = 0; lane < kLanes; ++lane) {
          for (size_t matrix = 0; matrix < 4; ++matrix) {
            const auto element = [&](size_t i) -> Word {
              const size_t along = 2 * (lane % 4) + i;
              return kTransposed ? rows[8 * matrix + along][lane / 4] : rows[8 * matrix + lane / 4][along];
            };
            registers.out[lane][matrix] = element(0) | element(1) << 16U;
          }
        }
      },
      /*makes_fragments=*/true};
  Block& block = Block::current();
  block.noted({row, 4, row_site});
  return block.together(kInstruction, {.a = {static_cast<Word>(row)}}, row_site);
}

}  // namespace

int thread_index() { return Block::current().thread(); }
int thread_count() { return Block::current().thread_count(); }
int block_index() { return Block::current().index(); }
void barrier(Site site) { Block::current().barrier(site); }
void fail(const char* message) { throw Fault(message); }

Word load_word(const void* address) { return read_global<Word>(address); }
std::array<Word, 4> load_words(const void* address) { return read_global<std::array<Word, 4>>(address); }
Pair load_pair(const float* address) { return read_global<Pair>(address); }
void store_word(void* address, Word word) { write_global(address, word); }
void store_words(void* address, std::array<Word, 4> words) { write_global(address, words); }
void store_pair(float* address, Pair pair) { write_global(address, pair); }

void note_read(const void* address, int bytes) {
  if (emulator::Counter* counter = Block::current().counter()) counter->read(address, bytes);
}

void note_write(const void* address, int bytes) {
  if (emulator::Counter* counter = Block::current().counter()) counter->write(address, bytes);
}

float load_shared(Shared address, Site site) { return read_shared<float>(address, site); }
Pair load_shared_pair(Shared address, Site site) { return read_shared<Pair>(address, site); }
void store_shared(Shared address, float x, Site site) { write_shared(address, x, site); }
void store_shared_pair(Shared address, Pair pair, Site site) { write_shared(address, pair, site); }

void copy_async(Shared to, const void* from, bool present, Site site) {
  static constexpr std::array<Word, 4> kZeros{};
  aligned(from, 16);
  if (present) note_read(from, 16);
  Block::current().start_copy({to, 4, site}, present ? from : kZeros.data());
}

void wait_for_copies(Site site) { Block::current().wait_for_copies(site); }

Word shuffle_xor(Word x, int mask, Site site) {
  static constexpr WarpInstruction kInstruction = {[](WarpRegisters& registers, const Site& /*site*/) {
                                                     for (Word lane = 0; lane < kLanes; ++lane)
                                                       registers.out[lane] =
                                                           registers.in.at(lane ^ registers.in[lane].b[0]).a;
                                                   },
                                                   /*makes_fragments=*/false};
  return Block::current().together(kInstruction, {.a = {x}, .b = {static_cast<Word>(mask)}}, site)[0];
}

Word ballot(bool vote, Site site) {
  static constexpr WarpInstruction kInstruction = {[](WarpRegisters& registers, const Site& /*site*/) {
                                                     Word votes = 0;
                                                     for (Word lane = 0; lane < kLanes; ++lane)
                                                       votes |= registers.in[lane].a[0] << lane;
                                                     registers.out.fill({votes});
                                                   },
                                                   /*makes_fragments=*/false};
  return Block::current().together(kInstruction, {.a = {vote ? 1U : 0U}}, site)[0];
}

std::array<Word, 4> load_matrices(Shared row, Site site) { return ldmatrix<false>(row, site); }
std::array<Word, 4> load_matrices_transposed(Shared row, Site site) { return ldmatrix<true>(row, site); }

void mma_bfloat16(FragmentD<float>& d, FragmentA a, FragmentB b, Site site) {
  mma_to_floats<c10::BFloat16>(d, a, b, site);
}
void mma_float16(FragmentD<float>& d, FragmentA a, FragmentB b, Site site) {
  mma_to_floats<Tabled<c10::Half>>(d, a, b, site);
}
void mma_int8(FragmentD<Word>& d, FragmentA a, FragmentB b, Site site) {
  d = mma<int8_t, add_to_integers>(a, b, d, site);
}

void mma_e4m3(std::array<Word, 2>& d, FragmentA a, FragmentB b, Site site) {
  require_fp8();
  const FragmentD<Word> sums = mma<Tabled<c10::Float8_e4m3fn>, add_to_halves>(a, b, {d[0], d[1]}, site);
  d = {sums[0], sums[1]};
}

bool has_fp8() { return Block::current().options().has_fp8; }

Word pack_bfloat16(float first, float second) { return c10::BFloat16(first).x | Word{c10::BFloat16(second).x} << 16U; }
Word pack_float16(float first, float second) { return c10::Half(first).x | Word{c10::Half(second).x} << 16U; }

Pair unpack_float16(Word word) {
  const auto halves = copy_of<std::array<c10::Half, 2>>(&word);
  return {halves[0], halves[1]};
}

Word pack_e4m3(float first, float second) {
  require_fp8();
  const auto code = [](float x) -> Word { return c10::Float8_e4m3fn(std::clamp(x, -448.0F, 448.0F)).x; };
  return code(first) | code(second) << 8U;
}

float power_of_two(float x) { return x < -126 ? 0 : std::exp2(x); }
float rounded_product(float a, float b) { return a * b; }
int count_ones(Word word) { return std::popcount(word); }

}  // namespace sla2::kernels::cuda
