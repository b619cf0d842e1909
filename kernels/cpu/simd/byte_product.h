#pragma once

#include "kernels/cpu/simd/bytes.h"
#include "kernels/cpu/simd/product.h"

// An 8-bit linear layer on the vector units: rounding, product and scaling. Its arithmetic also has:
//   kPerWord, join(codes_of)   how many codes a word holds, and the words whose code i is from the vector codes_of(i).
//                              That shuffles the channels, but alike in both operands
//   kSteps                     how many steps of the depth a tile's loop takes at a time
//   kLeftBias                  what the left operand's codes have added

namespace sla2::kernels::cpu {
namespace {

#ifdef SLA2_AVX512_VNNI

/// The left operand is unsigned. Sums may wrap around until its bias is taken out again.
struct LayerArithmetic {
  using Sum = Ints;
  static constexpr Index kTileRows = kByteTileRows;
  /// A loop of one step is 2% slower at some addresses than at others.
  static constexpr Index kSteps = 4;
  static constexpr Index kPerWord = 4;
  static constexpr float kLeftBias = 128;

  static Bits join(const auto& codes_of) { return join_bytes(codes_of(0), codes_of(1), codes_of(2), codes_of(3)); }
  static Sum add(Sum sum, Bits a, Bits b) { return add_byte_products(sum, a, b); }
};

#else

/// Codes take 16 bits. That needs as many instructions as ByteArithmetic, which would overflow on them.
struct LayerArithmetic {
  using Sum = Ints;
  static constexpr Index kTileRows = kFloatTileRows;
  static constexpr Index kSteps = kTileSteps;
  static constexpr Index kPerWord = 2;
  static constexpr float kLeftBias = 0;

  static Bits join(const auto& codes_of) { return (codes_of(0) & 0xFFFFU) | codes_of(1) << 16; }

  static Sum add(Sum sum, Bits a, Bits b) {
#ifdef SLA2_EMULATED
    return sum + halves_products(a, b);
#else
    // Left to choose, GCC loads `b` anew for each row, and the loads then set the pace.
    Sum products;
    asm("vpmaddwd %3, %2, %1; vpaddd %1, %0, %0" : "+v"(sum), "=&v"(products) : "v"(a), "v"(b));
    return sum;
#endif
  }
};

#endif

constexpr Index kBandRows = 96;
/// The depth is cut into slabs of so many words. A band's slab and two strips' fit the second-level cache, which is
/// fast enough to feed a tile, and a tile so deep spends little of its time on starting and finishing.
constexpr Index kSlabWords = 512;

constexpr Index kTall = LayerArithmetic::kTileRows;
constexpr Index kBandTiles = kBandRows / kTall;
static_assert(kBandRows % kTall == 0 && kBandRows >= kLanes);

using LeftSlab = Tile<kBandRows, kSlabWords, uint32_t>;
using TileSums = Grid<uint32_t, kTall, kStrip>;

/// Of a strip of outputs. Their sums start from what cancels the left operand's bias.
struct alignas(64) StripColumns {
  uint32_t starts[kStrip];
  float scales[kStrip];
  float bias[kStrip];
};

/// How a tile's sums are scaled, and where they go.
struct TileResults {
  Floats scaled(Index row, Index column, Bits sums) const {
    return scaled_sums(Ints(sums), row_scales[row], load(columns.scales + column), load(columns.bias + column));
  }

  /// Straight from the registers: multiply(finish) calls finish(row, column, sums) with each vector.
  [[gnu::always_inline]] void write_whole(Element element, const auto& multiply) const {
    with_conversions(element, [&]<class Stored>(auto /*read*/, Stored (*write)(Floats)) __attribute__((always_inline)) {
      // A store that missed the cache would hold up the next tile.
      for (Index row = 0; row < kTall; ++row) {
        SLA2_UNROLL
        for (size_t offset = 0; offset < kTileVectors * sizeof(Stored); offset += kCacheLine)
          prefetch(first + row * row_bytes + offset);
      }
      multiply([&](Index row, Index column, Bits sums) __attribute__((always_inline)) {
        store(first + row * row_bytes + column / kLanes * sizeof(Stored), write(scaled(row, column, sums)));
      });
    });
  }

  [[gnu::always_inline]] void write_part(Element element, const TileSums& sums, Index rows, Index width) const {
    for (Index row = 0; row < rows; ++row) {
      const auto result = [&](Index column) { return scaled(row, column, load(&sums(row, column))); };
      write_vectors(width, first + row * row_bytes, element, result);
    }
  }

  const StripColumns& columns;
  const float* row_scales;
  char* first;
  Index row_bytes;
};

/// A layer with its weight rounded and packed, for one band of rows at a time. Its memory comes from the team's
/// current scope.
class BandLayer {
 public:
  /// `element` is that of the inputs and the results.
  BandLayer(Team& team, const ByteLayer& layer, Element element)
      : layer_(layer),
        element_(element),
        words_(pieces_of(layer.inputs, kPrefetchPeriod * LayerArithmetic::kPerWord) * kPrefetchPeriod),
        slabs_(pieces_of(words_, kSlabWords)),
        strips_(pieces_of(layer.outputs, kStrip)),
        right_(team.take<uint32_t>(strips_ * words_ * kStrip)),
        columns_(team.take<StripColumns>(strips_)),
        scratch_(team.take<Scratch>(team.size())) {
    for (Index thread = 0; thread < team.size(); ++thread) {
      scratch_[thread] = {team.take<float>(in_whole_runs(layer.inputs)), team.take<LeftSlab>(slabs_),
                          team.take<TileSums>(slabs_ > 1 ? strips_ * kBandTiles : 1)};
    }
    team.for_each(strips_, [&](Index strip, Index thread) { pack_strip(strip, scratch_[thread]); });
  }

  /// Multiplies `count` rows, which are at most a band. read_for_rounding() says what an activation is.
  template <class Activation = NoActivation>
  void apply(const char* x, Index count, char* out, Index thread, Activation activate = {}) const {
    const Scratch& scratch = scratch_[thread];
    const Index row_bytes = layer_.inputs * size_of(element_);
    float scales[kBandRows];
    for (Index row = 0; row < count; ++row) {
      const RowScale scale = read_for_rounding(x + row * row_bytes, element_, layer_.inputs, scratch.values, activate);
      pack_row(scratch, row, scale.to_codes, LayerArithmetic::kLeftBias);
      scales[row] = scale.from_codes;
    }
    for (Index slab = 0; slab < slabs_; ++slab) {
      for (Index strip = 0; strip < strips_; ++strip) multiply_strip(scratch, slab, strip, {count, scales, out});
    }
  }

 private:
  /// A thread's own: a row in floats, a band in codes, and the sums that wait for the next slab.
  struct Scratch {
    float* values;
    LeftSlab* left;
    TileSums* sums;
  };

  struct Band {
    Index rows;
    const float* scales;
    char* out;
  };

  /// From the scratch values to a row of the band.
  void pack_row(const Scratch& scratch, Index row, Floats to_codes, float bias) const {
    constexpr Index kPerWord = LayerArithmetic::kPerWord;
    float* const values = scratch.values;
    LeftSlab* const left = scratch.left;
    const Index words = words_;
    for (Index word = 0; word < words; word += kLanes) {
      const auto codes_of = [&](Index i) {
        return to_byte(load(values + word * kPerWord + i * kLanes), to_codes, bias);
      };
      store(&left[word / kSlabWords](row, word % kSlabWords), LayerArithmetic::join(codes_of));
    }
  }

  /// Rounds the weight's rows as if they were a band's, and transposes them. The last output stands in for those past
  /// it.
  void pack_strip(Index strip, const Scratch& scratch) const {
    const Bits left_bias =
        LayerArithmetic::join([](Index) { return to_byte(Floats{}, Floats{}, LayerArithmetic::kLeftBias); });
    StripColumns& columns = columns_[strip];
    for (Index first = 0; first < kStrip; first += kLanes) {
      for (Index row = 0; row < kLanes; ++row) {
        const Index output = smaller(strip * kStrip + first + row, layer_.outputs - 1);
        const char* const weights =
            static_cast<const char*>(layer_.weight) + output * layer_.inputs * size_of(layer_.element);
        const RowScale scale = read_for_rounding(weights, layer_.element, layer_.inputs, scratch.values);
        pack_row(scratch, row, scale.to_codes, 0);
        columns.scales[first + row] = scale.from_codes;
        columns.bias[first + row] = layer_.bias[output];
      }
      Ints excess{};
      for (Index word = 0; word < words_; word += kLanes) {
        const Index slab = word / kSlabWords;
        Floats square[kLanes];
        for (Index row = 0; row < kLanes; ++row)
          square[row] = load_as<Floats>(&scratch.left[slab](row, word % kSlabWords));
        transpose(square);
        for (Index i = 0; i < kLanes; ++i) {
          store(right_of(slab, strip) + (word % kSlabWords + i) * kStrip + first, square[i]);
          excess = LayerArithmetic::add(excess, left_bias, Bits(square[i]));
        }
      }
      store(columns.starts + first, -Bits(excess));
    }
  }

  /// The weight lies in the order in which a band reads it.
  uint32_t* right_of(Index slab, Index strip) const {
    const Span words = span_of(slab, kSlabWords, words_);
    return right_ + (words.first * strips_ + strip * words.count) * kStrip;
  }

  /// Adds a slab's products to a strip's sums. With the last slab, it writes the results.
  void multiply_strip(const Scratch& scratch, Index slab, Index strip, const Band& band) const {
    const Index words = span_of(slab, kSlabWords, words_).count;
    const Index width = span_of(strip, kStrip, layer_.outputs).count;
    const Index row_bytes = layer_.outputs * size_of(element_);
    const StripColumns& columns = columns_[strip];
    const Operand<uint32_t, kStrip, 1> right{right_of(slab, strip)};
    // Each tile fetches its share of the next strip's weights, a period of the depth at a time.
    Ahead<kPrefetchPeriod * kStrip * sizeof(uint32_t)> next{reinterpret_cast<const char*>(right.at(words, 0))};
    for (Index top = 0; top < band.rows; top += kTall) {
      TileSums& sums = scratch.sums[slabs_ > 1 ? strip * kBandTiles + top / kTall : 0];
      const uint32_t* const before = slab == 0 ? columns.starts : &sums(0, 0);
      const Index stride = slab == 0 ? 0 : kStrip;
      const auto multiply_to = [&](const auto& finish) __attribute__((always_inline)) {
        const auto add = [&](Index row, Index column, Ints x) __attribute__((always_inline)) {
          finish(row, column, load(before + row * stride + column) + Bits(x));
        };
        multiply_tile<LayerArithmetic, kTall, LayerArithmetic::kSteps>(
            operand(scratch.left[slab]).from(top, 0), right, words, 0, 0, add, [&] { next.advance<kBandTiles>(); });
      };
      const TileResults results{columns, band.scales + top,
                                band.out + top * row_bytes + strip * kStrip * size_of(element_), row_bytes};
      const Index finished_rows = slab + 1 == slabs_ ? smaller(kTall, band.rows - top) : 0;
      if (finished_rows == kTall && width == kStrip) {
        results.write_whole(element_, multiply_to);
      } else {
        multiply_to([&](Index row, Index column, Bits x) { store(&sums(row, column), x); });
        results.write_part(element_, sums, finished_rows, width);
      }
    }
  }

  ByteLayer layer_;
  Element element_;
  /// A row's, with padding.
  Index words_;
  Index slabs_;
  Index strips_;
  uint32_t* right_;
  StripColumns* columns_;
  Scratch* scratch_;
};

inline void byte_linear(Team& team, const ByteLinearArguments& a) {
  const Index size = size_of(a.element);
  const auto scope = team.scope();
  const BandLayer layer(team, a.layer, a.element);
  team.for_each(pieces_of(a.rows, kBandRows), [&](Index band, Index thread) {
    const Span rows = span_of(band, kBandRows, a.rows);
    layer.apply(static_cast<const char*>(a.x) + rows.first * a.layer.inputs * size, rows.count,
                static_cast<char*>(a.out) + rows.first * a.layer.outputs * size, thread);
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
