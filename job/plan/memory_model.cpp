#include "job/plan/memory_model.h"

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "job/clips/input_files.h"
#include "job/spec/job_ranks.h"
#include "job/spec/settings.h"
#include "job/spec/shape.h"
#include "kernels/blocks.h"
#include "model/spec/part_sizes.h"

namespace sla2 {
namespace {

constexpr double kGib = 0x1p30;
constexpr double kFloat = 4;
// A VAE's weights; and the float32 numbers that it holds at once, for each pixel of four frames.
struct VaeSizes {
  double bytes;
  double encoding;
  double decoding;
};
constexpr VaeSizes kWan21Vae{0.51e9, 1056, 1248};
constexpr VaeSizes kWan22Vae{2.82e9, 440, 1150};
// Calibration lets heads wait for one backward pass until their outputs take so many bytes.
constexpr double kHeldForBackward = 0x1p29;
constexpr double kUmt5Width = 4096;

// 64 weights share a float32 scale.
constexpr double kPacked = 1 + kFloat / 64;

struct Bytes {
  double device = 0;
  double host = 0;

  Bytes& operator+=(const Bytes& other) { return *this = {device + other.device, host + other.host}; }
};

double token_numbers(const v1::Job& job) { return static_cast<double>(model_spec(job).latents.token_numbers()); }

struct Rank {
  const v1::Job& job;
  ModelSizes sizes;
  Hardware hardware;
  // The bytes of a number that the linear layers compute with.
  double width;

  double block_weights() const { return (8 * sizes.dim + 2 * sizes.ffn_dim) * sizes.dim; }
  double embedding_weights() const { return (8 * sizes.dim + sizes.text_dim + 256) * sizes.dim; }
  // The timestep's layers stay in float32.
  double embedding_bytes() const { return width * embedding_weights() + (kFloat - width) * 7 * sizes.dim * sizes.dim; }
  double weights() const { return sizes.layers * block_weights() + embedding_weights(); }

  // Where the norms are fused, nothing between the residual stream and a product is float32.
  bool is_fused() const { return width != kFloat; }

  // What autograd keeps of a block for a token: the residual stream, and the inputs of unfused norms, are float32.
  double kept_per_token(const Workload& work) const {
    const double narrow = (work.lora_rank > 0 ? 9 : 11) + (is_fused() ? 2 : 0);
    return ((is_fused() ? 3 : 6) * kFloat + narrow * width + kept_by_attention(work)) * sizes.dim +
           width * (2 * sizes.ffn_dim + 10 * work.lora_rank);
  }

  // A token's rotation, and so many copies of its latents.
  double beside_a_token(double latents) const { return kFloat * (sizes.head_dim + latents * token_numbers(job)); }

  // For a token and a channel, beyond what full attention keeps.
  double kept_by_attention(const Workload& work) const {
    if (!work.sparsity) return 0;
    const model::Grid grid = largest_grid(job);
    // A method may cut its blocks in another way in each layer.
    double sum = 0;
    double most = 0;
    for (int64_t layer = 0; layer < std::llround(sizes.layers); ++layer) {
      const model::KeptNumbers kept =
          work.scheme.spec().kept({grid, std::llround(sizes.head_dim), layer, *work.sparsity, work.scheme.centroids});
      const double bytes = kept.float32 * kFloat + kept.in_compute_type * width;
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
    // The peak is at the start of a block's backward pass. With LoRA, the hidden layer's gradient has two terms.
    const double hidden = width * sizes.ffn_dim * (is_fused() && work.lora_rank > 0 ? 2 : 1);
    const double gradients = (is_fused() ? 2 : 3) * boundary + hidden + beside_a_token(4);
    // In stage 3 the teacher runs between the student's two passes.
    const double teaching =
        work.interval_weights > 0 ? frozen_block(job.parallel().sequence()) + beside_a_token(12) : 0;
    if (!job.parallel().recompute())
      return {own_tokens() * (sizes.layers * kept_per_token(work) + std::max(gradients, teaching))};
    const double working = own_tokens() * std::max(kept_per_token(work) + gradients, teaching);
    const double inputs = own_tokens() * sizes.layers * boundary;
    // The next input is on its way back, and a trained embedding keeps its output.
    const double near = own_tokens() * boundary * (work.lora_rank > 0 ? 1 : 2);
    if (offloads(v1::Parallel::OFFLOAD_ACTIVATIONS)) return {working + near, inputs};
    return {working + inputs};
  }

  // What a pass holds while another network's runs: its blocks' share, and its head's.
  Bytes tape(const Workload& work) const {
    const double head = own_tokens() * ((kFloat + width) * sizes.dim + beside_a_token(8));
    if (!job.parallel().recompute()) return {head + own_tokens() * sizes.layers * kept_per_token(work)};
    const double inputs = own_tokens() * sizes.layers * kFloat * sizes.dim;
    return offloads(v1::Parallel::OFFLOAD_ACTIVATIONS) ? Bytes{head, inputs} : Bytes{head + inputs};
  }

  // A whole model that is not trained.
  Bytes frozen(double shards, bool packed, double interval_bytes = 0) const {
    const double stored =
        (sizes.layers * block_weights() * (packed ? kPacked : width) + embedding_bytes() + interval_bytes) / shards;
    return offloads(v1::Parallel::OFFLOAD_WEIGHTS) ? Bytes{0, stored} : Bytes{stored};
  }

  // What is sharded, offloaded or packed is there for the block that computes, and on its way for the next.
  double frozen_in_turn(double shards, bool packed, double other_part = 0) const {
    const bool streams = offloads(v1::Parallel::OFFLOAD_WEIGHTS);
    if (!streams && shards == 1) return packed ? width * block_weights() : 0;
    const double next = std::max(block_weights() * (packed ? kPacked : width), other_part);
    return block_weights() * width + next * (streams && shards > 1 ? 1 + 1 / shards : 1);
  }

  double shards() const { return std::min<double>(shard_ranks(job), fewest_ranks(job)); }
  bool shards_weights() const { return shards() > 1 && job.parallel().shard() == v1::Parallel::SHARD_FULL; }
  Bytes frozen_beside_training(bool packed = false, double interval_bytes = 0) const {
    return frozen(shards_weights() ? shards() : 1, packed, interval_bytes);
  }

  // A model in training, without its activations.
  Bytes learner(const Workload& work, const v1::Training& settings, bool packed) const {
    const bool is_full = shards_weights();
    const bool lora = work.lora_rank > 0;
    const double trained_part = lora ? work.lora_rank * (18 * sizes.dim + 2 * sizes.ffn_dim) : largest_part();
    const double trained = (lora ? sizes.layers * trained_part : weights()) + work.interval_weights;

    // Float32 weights, Adam's two moments and any average. A save copies them to the host.
    const double state = (settings.ema() > 0 ? 4 : 3) * kFloat * trained / shards();
    Bytes bytes{state + kFloat * trained / shards() + width * trained_part, state};
    if (is_full) bytes.device += 2 * width * trained_part;
    if (!is_full && (shards() > 1 || width != kFloat)) bytes.device += width * trained;
    if (lora) bytes += frozen_beside_training(packed);
    if (shards() > 1) {
      const bool sums_rounds = !is_full && settings.batch() * job.parallel().sequence() > fewest_ranks(job);
      // Gloo reduces a copy.
      bytes.device +=
          kFloat * ((sums_rounds ? trained : trained_part) + (hardware == Hardware::kGpu ? 0 : trained_part));
    }
    return bytes;
  }

  Bytes training(v1::Stage stage) const {
    const Workload work = workload_of(job, sizes, stage);
    const bool lora = work.lora_rank > 0;
    const bool packed = lora && stage == v1::STAGE_FINETUNE && job.finetune().has_base_bits();
    Bytes bytes = learner(work, training_settings(job, stage), packed);
    // With LoRA, the teacher is the frozen weights that are there anyway, unless those have been through stage 2.
    if (lora ? stage == v1::STAGE_FEW_STEP && job.has_finetune() : work.teacher_passes > 0)
      bytes += frozen_beside_training();
    // The second expert's videos start with the first's steps.
    if (stage == v1::STAGE_FEW_STEP && model_spec(job).has_experts())
      bytes += frozen_beside_training(/*packed=*/false, kFloat * work.interval_weights);
    // The leader has them all, and a save copies them.
    bytes.host += 2 * kFloat * work.carried_numbers;
    // In the backward pass, the embeddings are what comes after the first block.
    if (lora) bytes.device += frozen_in_turn(shards_weights() ? shards() : 1, packed, embedding_bytes());

    Bytes passing = activations(work);
    if (work.critic_updates > 0) {
      bytes += learner(work.of_critic(), critic_settings(job), /*packed=*/false);
      Bytes both = activations(work.of_critic());
      both += tape(work);
      passing = {std::max(passing.device, both.device), both.host};
    }
    if (stage == v1::STAGE_FINETUNE && job.finetune().sample_every() > 0)
      passing.device = std::max(passing.device, vae(vae_sizes().decoding));
    return bytes += passing;
  }

  // For a token, what is there at the fullest moment of a frozen block on so many ranks.
  double frozen_block(double ranks) const {
    const double stream = kFloat * sizes.dim;
    const double attending = 2 * stream + width * sizes.dim * (ranks > 1 ? 12 : 8);
    const double widening = 2 * stream + width * (2 * sizes.dim + 2 * sizes.ffn_dim);
    return is_fused() ? std::max(attending, widening) : 8 * stream + 2 * width * sizes.ffn_dim;
  }

  Bytes inference(double ranks, double beside, double interval_bytes = 0) const {
    const double block = std::ceil(most_tokens(job) / ranks) * (frozen_block(ranks) + beside_a_token(4));
    return with_frozen(ranks, block + beside, interval_bytes);
  }

  Bytes with_frozen(double ranks, double working, double interval_bytes = 0) const {
    return frozen(ranks, /*packed=*/false, interval_bytes) +=
           {frozen_in_turn(ranks, /*packed=*/false, interval_bytes) + working};
  }

  // Two routers, one of them with gradients and moments; and what fits them, in the midst of a block's attention.
  Bytes calibration() const {
    const double ranks = frozen_ranks(job);
    const double tokens = most_tokens(job);
    const double square = kFloat * sizes.head_dim * sizes.head_dim;
    const double routers = 5 * 2 * square * sizes.layers * sizes.dim / sizes.head_dim;
    const double key_blocks = std::ceil(tokens / kernels::kKeyBlock);
    const double blocks = std::min<double>(std::ceil(tokens / kernels::kQueryBlock), job.calibrate().query_blocks());
    // For each head: the sampled queries' outputs for each key block, and the linear branch's states.
    const double outputs = kFloat * blocks * job.calibrate().queries_per_block() * key_blocks * sizes.head_dim;
    const double heads = std::min(std::ceil(sizes.dim / sizes.head_dim / ranks), std::ceil(kHeldForBackward / outputs));
    const double fitting = heads * (outputs + square * key_blocks) + (heads - 1) * 2 * square * blocks +
                           std::max(outputs / 2, 2 * square * blocks) + 2 * kFloat * tokens * sizes.head_dim;
    const double block = (kFloat + width * (ranks > 1 ? 8 : 5)) * sizes.dim + beside_a_token(2);
    Bytes bytes = with_frozen(ranks, std::ceil(tokens / ranks) * block + routers + fitting);
    bytes.device = std::max(bytes.device, inference(ranks, routers).device);
    return bytes;
  }

  const VaeSizes& vae_sizes() const { return model_spec(job).latents == model::kWan21Latents ? kWan21Vae : kWan22Vae; }

  // The VAE's weights, and so many numbers for each pixel of four frames.
  double vae(double numbers) const {
    const Shape shape = std::ranges::max(shapes_of(job.data()), {}, [](const Shape& s) { return s.width * s.height; });
    return job.model().vae() == "pixels" ? 0 : vae_sizes().bytes + numbers * 4 * kFloat * shape.width * shape.height;
  }

  // The model waits while a video is decoded.
  Bytes evaluation() const {
    const double intervals = kFloat * workload_of(job, sizes, last_tuning(job)).interval_weights;
    Bytes bytes = inference(frozen_ranks(job), has_samples(job) ? vae(0) : 0, intervals);
    if (has_samples(job))
      bytes.device = std::max(
          bytes.device, frozen(frozen_ranks(job), /*packed=*/false, intervals).device + vae(vae_sizes().decoding));
    return bytes;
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
    const double text_encoder = sizes.text_dim == kUmt5Width ? model::kTextEncoderGpuBytes : 0;
    Bytes& prepare = all[v1::STAGE_PREPARE] = job.data().has_prompts() ? inference(1, 0) : Bytes();
    prepare.device = std::max({prepare.device, vae(vae_sizes().encoding), text_encoder});
    if (job.has_pretrain()) all[v1::STAGE_PRETRAIN] = training(v1::STAGE_PRETRAIN);
    if (job.has_calibrate()) all[v1::STAGE_CALIBRATE] = calibration();
    for (const v1::Stage stage : tuning_stages(job)) all[stage] = training(stage);
    if (tunes(job) && !job.evaluate().skip()) all[v1::STAGE_EVALUATE] = evaluation();
    return all;
  }
};

// Which precision is the fastest on a processor is known only when a task starts there.
std::vector<double> possible_widths(const v1::Job& job, Hardware hardware) {
  if (job.precision() == v1::Job::PRECISION_FLOAT32) return {kFloat};
  if (job.precision() == v1::Job::PRECISION_BFLOAT16 || hardware == Hardware::kGpu) return {2};
  if (job.precision() == v1::Job::PRECISION_FASTEST) return {2, kFloat};
  return {kFloat};
}

}  // namespace

StageMemory tensor_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware) {
  StageMemory memory;
  for (const double width : possible_widths(job, hardware)) {
    for (const auto& [stage, bytes] : Rank{job, sizes, hardware, width}.stages()) {
      memory[stage] = std::max(memory[stage], (bytes.device + (hardware == Hardware::kGpu ? 0 : bytes.host)) / kGib);
    }
  }
  return memory;
}

double with_overhead(double tensors_gib, Hardware hardware) {
  return hardware == Hardware::kGpu ? 2 + 1.1 * tensors_gib : 0.2 + 1.02 * tensors_gib;
}

double host_gib(const v1::Job& job, const ModelSizes& sizes) {
  double most = 0;
  const Rank rank{job, sizes, Hardware::kGpu, possible_widths(job, Hardware::kGpu).front()};
  for (const auto& [stage, bytes] : rank.stages()) most = std::max(most, bytes.host);
  return with_overhead(most / kGib, Hardware::kProcessor);
}

double peak_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware) {
  double most = 0;
  for (const auto& [stage, gib] : tensor_gib(job, sizes, hardware)) most = std::max(most, gib);
  return with_overhead(most, hardware);
}

Workload workload_of(const v1::Job& job, const ModelSizes& sizes, v1::Stage stage, int64_t step) {
  Workload work{sizes};
  if (!is_tuning(stage)) return work;
  work.scheme = scheme_of(job);
  if (work.scheme.spec().is_sparse) work.sparsity = tuned_sparsity(job);
  if (const v1::Lora* lora = lora_settings(job, stage)) work.lora_rank = lora->rank();
  const int passes_of_prediction = trained_guidance(job, stage) > 1 ? 2 : 1;
  if (stage == v1::STAGE_FINETUNE) {
    work.teacher_passes = distills(job) ? passes_of_prediction : 0;
    return work;
  }
  work.interval_weights = job.few_step().intervals() * token_numbers(job) * (sizes.dim + 1);
  if (pdd_steps(job) > 0) work.carried_numbers = job.few_step().batch() * token_numbers(job) * most_tokens(job);
  if (step > pdd_steps(job)) {
    work.teacher_passes = passes_of_prediction;
    work.critic_updates = job.few_step().critic().updates();
    work.student_passes = (job.few_step().sampling_steps() + 1) / 2.0;
    return work;
  }
  work.teacher_passes = (student_finds_midpoint(job) ? 1 : 2) * passes_of_prediction;
  return work;
}

model::Grid largest_grid(const v1::Job& job) {
  const model::LatentSpace space = model_spec(job).latents;
  const auto tokens = [&](const Shape& shape) { return shape.grid(space).tokens(); };
  return std::ranges::max(shapes_of(job.data()), {}, tokens).grid(space);
}

double most_tokens(const v1::Job& job) { return static_cast<double>(largest_grid(job).tokens()); }

}  // namespace sla2
