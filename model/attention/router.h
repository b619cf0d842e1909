#pragma once

#include <ATen/ATen.h>

#include <filesystem>
#include <optional>
#include <vector>

#include "kernels/quantization.h"
#include "model/attention/self_attention.h"
#include "model/files/safetensors.h"
#include "model/files/stored_router.h"

namespace sla2::model {

/// The tensors of the scheme's description, by their names.
using RouterLayer = NamedTensors;

/// The one tensor whose shape depends on the grid.
inline constexpr const char* kAlphaLogit = "alpha_logit";

/// What a scheme adds to a model. Copies share their tensors.
struct Router : RouterSettings {
  std::vector<RouterLayer> layers;
};

/// The untrained router, in float32 on the CPU. For SLA2: identity projections and alpha = 1/2.
Router top_k_router(int64_t layers, int64_t heads, int64_t head_dim, const Grid& grid, double sparsity,
                    const Scheme& scheme = {});

/// The router's tensors, shared, under their stored names, such as blocks.N.proj_q. All start with the heads.
NamedTensors router_tensors(const Router& router);
/// Those that stage 2 trains: all but the projections that choose the blocks.
NamedTensors mixing_tensors(const Router& router);

/// The tensors own their memory. Throws InputError if the file is damaged or of a newer version.
Router read_router(const std::filesystem::path& path);
void write_router(const std::filesystem::path& path, const Router& router);

/// The router with other tensors for those of its own that `tensors` names.
Router with_tensors(Router router, const NamedTensors& tensors);
/// A copy on `device`, or the router itself if it is there.
Router on_device(const Router& router, at::Device device);

/// Throws InputError unless the router has the model's layers, heads and head size.
void check_router_fits(const Router& router, const DitConfig& config);

/// How an exported model attends.
struct SparseSettings {
  Router router;
  kernels::Quantization quantization{};
};

/// Writes sla2/config.json and sla2/router.safetensors into a pipeline folder, beside transformer/.
void write_sparse_settings(const std::filesystem::path& pipeline, const SparseSettings& settings, size_t part = 0);
/// Empty for a model that has none, and so uses full attention.
std::optional<SparseSettings> read_sparse_settings(const std::filesystem::path& pipeline, size_t part = 0);

}  // namespace sla2::model
