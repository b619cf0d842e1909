#include "job/plan/memory_model.h"

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "job/clips/input_files.h"
#include "job/spec/settings.h"
#include "job/spec/shape.h"

namespace sla2 {
namespace {

constexpr double kGib = 0x1p30;
constexpr double kFloat = 4;
constexpr double kUmt5Bytes = 11.4e9;
constexpr double kUmt5Width = 4096;

struct Rank {
  const v1::Job& job;
  ModelSizes sizes;
  Hardware hardware;

  // The bytes of a number that the linear layers compute with.
  double width() const {
    const bool by_default = job.precision() == v1::Job::PRECISION_AUTO && hardware == Hardware::kGpu;
    return by_default || job.precision() == v1::Job::PRECISION_BFLOAT16 ? 2 : kFloat;
  }

  double block_weights() const { return (8 * sizes.dim + 2 * sizes.ffn_dim) * sizes.dim; }
  double embedding_weights() const { return (8 * sizes.dim + sizes.text_dim + 256) * sizes.dim; }
  double weights() const { return sizes.layers * block_weights() + embedding_weights(); }

  // What autograd keeps of a block for a token: the residual stream, and the inputs of norms, are float32.
  double kept_per_token(const Workload& work) const {
    const double narrow = work.lora_rank > 0 ? 9 : 11;
    return (6 * kFloat + narrow * width() + kept_by_attention(work)) * sizes.dim + 2 * width() * sizes.ffn_dim;
  }

  // For a token and a channel, beyond what full attention keeps.
  double kept_by_attention(const Workload& work) const {
    if (!work.sparsity) return 0;
    const model::Grid grid = std::ranges::max(shapes_of(job.data()), {}, &Shape::tokens).grid();
    // A method may cut its blocks in another way in each layer.
    double sum = 0;
    double most = 0;
    for (int64_t layer = 0; layer < std::llround(sizes.layers); ++layer) {
      const model::KeptNumbers kept =
          work.scheme.spec().kept({grid, std::llround(sizes.head_dim), layer, *work.sparsity, work.scheme.centroids});
      const double bytes = kept.float32 * kFloat + kept.in_compute_type * width();
      sum += bytes;
      most = std::max(most, bytes);
    }
    return job.parallel().recompute() ? most : sum / sizes.layers;
  }

  double activations(const Workload& work) const {
    const double boundary = kFloat * sizes.dim;
    const double kept = job.parallel().recompute() ? sizes.layers * boundary + kept_per_token(work)
                                                   : sizes.layers * kept_per_token(work);
    const double gradients = 3 * boundary + width() * sizes.ffn_dim;
    return std::ceil(most_tokens(job) / job.parallel().sequence()) * (kept + gradients);
  }

  double training(v1::Stage stage, const v1::Training& settings) const {
    const Workload work = workload_of(job, sizes, stage);
    const double ranks = job.has_min_ranks() ? job.min_ranks() : job.ranks();
    const v1::Parallel::Shard shard = ranks > 1 ? job.parallel().shard() : v1::Parallel::SHARD_NONE;
    const double shards = shard == v1::Parallel::SHARD_NONE ? 1 : ranks;
    const bool lora = work.lora_rank > 0;
    const double part = std::max(block_weights(), embedding_weights());
    const double trained_part = lora ? work.lora_rank * (18 * sizes.dim + 2 * sizes.ffn_dim) : part;
    const double trained = lora ? sizes.layers * trained_part : weights();
    // With LoRA, the teacher is the frozen weights that are there anyway.
    const double frozen = lora || work.teacher_passes > 0 ? weights() : 0;

    // Float32 weights, Adam's two moments and any average. A save copies them, from a GPU to its host.
    const double state = (settings.ema() > 0 ? 4 : 3) * kFloat * trained / shards;
    double bytes = (hardware == Hardware::kGpu ? 1 : 2) * state + kFloat * trained / shards + width() * trained_part;
    if (shard == v1::Parallel::SHARD_FULL) {
      bytes += width() * (frozen / ranks + 2 * part);
    } else {
      bytes += width() * (frozen + (shard == v1::Parallel::SHARD_NONE && width() == kFloat ? 0 : trained));
    }
    if (shard != v1::Parallel::SHARD_NONE) {
      const bool sums_rounds =
          shard == v1::Parallel::SHARD_OPTIMIZER && settings.batch() > ranks / job.parallel().sequence();
      // Gloo reduces a copy.
      bytes += kFloat * ((sums_rounds ? trained : trained_part) + (hardware == Hardware::kGpu ? 0 : trained_part));
    }
    const bool previews = stage == v1::STAGE_FINETUNE && job.finetune().sample_every() > 0;
    return bytes + std::max(activations(work), previews ? vae() : 0);
  }

  // Calibration, evaluation and sampling hold the whole model, and one block's activations for all tokens.
  double inference() const {
    return width() * weights() + most_tokens(job) * (8 * kFloat * sizes.dim + 2 * width() * sizes.ffn_dim);
  }

  // The VAE works on four frames of 96 channels at full size, and holds about a dozen such tensors.
  double vae() const {
    const Shape shape = std::ranges::max(shapes_of(job.data()), {}, [](const Shape& s) { return s.width * s.height; });
    return job.model().vae() == "pixels" ? 0 : 12 * 96 * 4 * kFloat * shape.width * shape.height;
  }

  double recordings() const {
    uintmax_t largest = 0;
    for (const std::filesystem::path& file : find_recordings(job.calibrate().recordings())) {
      std::error_code unreadable;
      const uintmax_t size = std::filesystem::file_size(file, unreadable);
      if (!unreadable) largest = std::max(largest, size);
    }
    // The file, and a float32 copy if it is stored in 16 bits.
    return 3.0 * static_cast<double>(largest);
  }

  double peak() const {
    if (job.calibrate().has_recordings()) return recordings();
    const bool runs_the_model = job.has_calibrate() || job.has_finetune() || job.data().has_prompts();
    return std::max({vae() + (sizes.text_dim == kUmt5Width ? kUmt5Bytes : 0),
                     runs_the_model ? inference() + (has_samples(job) ? vae() : 0) : 0,
                     job.has_pretrain() ? training(v1::STAGE_PRETRAIN, settings::training_of(job.pretrain())) : 0,
                     job.has_finetune() ? training(v1::STAGE_FINETUNE, settings::training_of(job.finetune())) : 0});
  }
};

}  // namespace

double peak_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware) {
  // The program itself, or CUDA's context with NCCL's buffers; and the gaps that an allocator leaves.
  const double fixed_gib = hardware == Hardware::kGpu ? 2 : 0.2;
  const double slack = hardware == Hardware::kGpu ? 1.1 : 1.02;
  return fixed_gib + slack * Rank{job, sizes, hardware}.peak() / kGib;
}

Workload workload_of(const v1::Job& job, const ModelSizes& sizes, v1::Stage stage) {
  if (stage != v1::STAGE_FINETUNE) return {sizes};
  const bool is_full = !scheme_of(job).spec().is_sparse;
  return {sizes, is_full ? std::nullopt : std::optional(job.finetune().sparsity()), 1.0 * job.finetune().lora().rank(),
          scheme_of(job), (distills(job) ? 1 : 0) + (trains_guidance(job) ? 1 : 0)};
}

double most_tokens(const v1::Job& job) {
  return static_cast<double>(std::ranges::max(shapes_of(job.data()), {}, &Shape::tokens).tokens());
}

}  // namespace sla2
