#include "job/plan/memory_model.h"

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "job/clips/input_files.h"
#include "job/spec/job_ranks.h"
#include "job/spec/settings.h"
#include "job/spec/shape.h"

namespace sla2 {
namespace {

constexpr double kGib = 0x1p30;
constexpr double kFloat = 4;
constexpr double kUmt5Bytes = 11.4e9;
constexpr double kUmt5Width = 4096;

// 64 weights share a float32 scale.
constexpr double kPacked = 1 + kFloat / 64;

struct Bytes {
  double device = 0;
  double host = 0;

  Bytes& operator+=(const Bytes& other) { return *this = {device + other.device, host + other.host}; }
};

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
  // The timestep's layers stay in float32.
  double embedding_bytes() const {
    return width() * embedding_weights() + (kFloat - width()) * 7 * sizes.dim * sizes.dim;
  }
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

  bool offloads(v1::Parallel::Offload what) const { return hardware == Hardware::kGpu && sla2::offloads(job, what); }
  double largest_part() const { return std::max(block_weights(), embedding_weights()); }
  double own_tokens() const { return std::ceil(most_tokens(job) / job.parallel().sequence()); }

  Bytes activations(const Workload& work) const {
    const double boundary = kFloat * sizes.dim;
    const double gradients = 3 * boundary + width() * sizes.ffn_dim;
    if (!job.parallel().recompute()) return {own_tokens() * (sizes.layers * kept_per_token(work) + gradients)};
    const double working = own_tokens() * (kept_per_token(work) + gradients);
    const double inputs = own_tokens() * sizes.layers * boundary;
    // The embedding's output stays, and the next input is on its way back.
    if (offloads(v1::Parallel::OFFLOAD_ACTIVATIONS)) return {working + 3 * own_tokens() * boundary, inputs};
    return {working + inputs};
  }

  // A whole model that is not trained.
  Bytes frozen(double shards, bool packed) const {
    const double stored = (sizes.layers * block_weights() * (packed ? kPacked : width()) + embedding_bytes()) / shards;
    return offloads(v1::Parallel::OFFLOAD_WEIGHTS) ? Bytes{0, stored} : Bytes{stored};
  }

  // What is sharded, offloaded or packed is there for the block that computes, and on its way for the next.
  double frozen_in_turn(double shards, bool packed) const {
    const bool streams = offloads(v1::Parallel::OFFLOAD_WEIGHTS);
    if (!streams && shards == 1) return packed ? width() * block_weights() : 0;
    return block_weights() * (width() + (packed ? kPacked : width()) * (streams && shards > 1 ? 1 + 1 / shards : 1));
  }

  Bytes training(v1::Stage stage, const v1::Training& settings) const {
    const Workload work = workload_of(job, sizes, stage);
    const double ranks = fewest_ranks(job);
    const double shards = std::min<double>(shard_ranks(job), ranks);
    const v1::Parallel::Shard shard = shards > 1 ? job.parallel().shard() : v1::Parallel::SHARD_NONE;
    const bool is_full = shard == v1::Parallel::SHARD_FULL;
    const bool lora = work.lora_rank > 0;
    const double trained_part = lora ? work.lora_rank * (18 * sizes.dim + 2 * sizes.ffn_dim) : largest_part();
    const double trained = lora ? sizes.layers * trained_part : weights();

    // Float32 weights, Adam's two moments and any average. A save copies them to the host.
    const double state = (settings.ema() > 0 ? 4 : 3) * kFloat * trained / shards;
    Bytes bytes{state + kFloat * trained / shards + width() * trained_part, state};
    if (is_full) bytes.device += 2 * width() * trained_part;
    if (!is_full && (shards > 1 || width() != kFloat)) bytes.device += width() * trained;
    // With LoRA, the teacher is the frozen weights that are there anyway.
    const bool packed = lora && job.finetune().has_base_bits();
    if (lora || work.teacher_passes > 0) bytes += frozen(is_full ? shards : 1, packed);
    if (lora) bytes.device += frozen_in_turn(is_full ? shards : 1, packed);
    if (shards > 1) {
      const bool sums_rounds = !is_full && settings.batch() > ranks / job.parallel().sequence();
      // Gloo reduces a copy.
      bytes.device +=
          kFloat * ((sums_rounds ? trained : trained_part) + (hardware == Hardware::kGpu ? 0 : trained_part));
    }
    Bytes passing = activations(work);
    if (stage == v1::STAGE_FINETUNE && job.finetune().sample_every() > 0)
      passing.device = std::max(passing.device, vae());
    return bytes += passing;
  }

  // A frozen model on so many ranks, with one block's activations and whatever else is there at the time.
  Bytes inference(double ranks, double beside) const {
    const double block = std::ceil(most_tokens(job) / ranks) * (8 * kFloat * sizes.dim + 2 * width() * sizes.ffn_dim);
    return frozen(ranks, /*packed=*/false) += {frozen_in_turn(ranks, /*packed=*/false) + block + beside};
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

  std::map<v1::Stage, Bytes> stages() const {
    if (job.calibrate().has_recordings()) return {{v1::STAGE_CALIBRATE, {recordings()}}};
    std::map<v1::Stage, Bytes> all;
    const double text_encoder = sizes.text_dim == kUmt5Width ? kUmt5Bytes : 0;
    Bytes& prepare = all[v1::STAGE_PREPARE] = job.data().has_prompts() ? inference(1, 0) : Bytes();
    prepare.device = std::max(prepare.device, vae() + text_encoder);
    if (job.has_pretrain())
      all[v1::STAGE_PRETRAIN] = training(v1::STAGE_PRETRAIN, settings::training_of(job.pretrain()));
    if (job.has_calibrate()) all[v1::STAGE_CALIBRATE] = inference(frozen_ranks(job), 0);
    if (!job.has_finetune()) return all;
    all[v1::STAGE_FINETUNE] = training(v1::STAGE_FINETUNE, settings::training_of(job.finetune()));
    if (!job.evaluate().skip()) all[v1::STAGE_EVALUATE] = inference(frozen_ranks(job), has_samples(job) ? vae() : 0);
    return all;
  }
};

}  // namespace

StageMemory tensor_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware) {
  StageMemory memory;
  for (const auto& [stage, bytes] : Rank{job, sizes, hardware}.stages())
    memory[stage] = (bytes.device + (hardware == Hardware::kGpu ? 0 : bytes.host)) / kGib;
  return memory;
}

double with_overhead(double tensors_gib, Hardware hardware) {
  return hardware == Hardware::kGpu ? 2 + 1.1 * tensors_gib : 0.2 + 1.02 * tensors_gib;
}

double host_gib(const v1::Job& job, const ModelSizes& sizes) {
  double most = 0;
  for (const auto& [stage, bytes] : Rank{job, sizes, Hardware::kGpu}.stages()) most = std::max(most, bytes.host);
  return with_overhead(most / kGib, Hardware::kProcessor);
}

double peak_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware) {
  double most = 0;
  for (const auto& [stage, gib] : tensor_gib(job, sizes, hardware)) most = std::max(most, gib);
  return with_overhead(most, hardware);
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
