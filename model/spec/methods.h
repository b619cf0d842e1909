#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <vector>

#include "model/spec/grid.h"

// What is known of each attention method without LibTorch. docs/methods.md defines them.
namespace sla2::model {

/// A tensor that a method adds to each layer. Its first side is the heads.
struct MethodTensor {
  enum class Side { kChannels, kQueryBlocks };
  enum class Start { kZeros, kOnes, kIdentity };

  std::string name;
  std::vector<Side> sides;
  Start start = Start::kZeros;
  /// It chooses the blocks, and so stays as stage 1 left it. Stage 2 trains the others.
  bool routes = false;
};

/// One head of one layer at work.
struct HeadWork {
  Grid grid;
  int64_t dim;
  int64_t layer;
  double sparsity;
  bool centroids;
};

/// What training keeps for the backward pass beyond what full attention does, for a token and a channel.
struct KeptNumbers {
  double float32 = 0;
  double in_compute_type = 0;
};

struct MethodSpec {
  /// As in a job file.
  std::string name;
  /// As in a report.
  std::string title;
  bool is_sparse = true;
  /// It has a learned router, and with that quantization, a choice of tails and a sparsity for each layer.
  bool is_sla2 = false;
  bool takes_order = false;
  /// It cuts its blocks by the grid of the tokens.
  bool needs_grid = false;
  std::vector<MethodTensor> tensors;
  /// In their place, with the centroid tail.
  std::vector<MethodTensor> centroid_tensors;
  /// A product of [m, dim] by [dim, n] counts as m n.
  int64_t (*products)(const HeadWork&);
  KeptNumbers (*kept)(const HeadWork&);
};

const std::vector<MethodSpec>& methods();

/// Throws InputError, naming the methods, for any other word.
const MethodSpec& find_method(const std::string& name);

inline constexpr const char* kFullAttention = "full";

inline constexpr const char* kRaster = "raster";
/// Which tokens may share a block, as in a job file.
inline constexpr std::array kOrders{kRaster, "tiles", "axial"};

/// How one layer's tokens are lined up before they are cut into blocks.
enum class Layout { kFrames, kTiles, kRows, kColumns };

/// A kind of self-attention.
struct Scheme {
  std::string method = "sla2";
  /// One of kOrders.
  std::string order = kRaster;
  /// In place of the linear branch.
  bool centroids = false;

  const MethodSpec& spec() const { return find_method(method); }
  const std::vector<MethodTensor>& tensors() const { return centroids ? spec().centroid_tensors : spec().tensors; }
  Layout layout_of(int64_t layer) const;
  bool needs_grid() const { return order != kRaster || spec().needs_grid; }
  bool operator==(const Scheme&) const = default;
};

/// Of a head's forward pass: a multiplication and an addition count as two.
double head_flops(const Scheme& scheme, const Grid& grid, int64_t dim, int64_t layer, double sparsity);

}  // namespace sla2::model
