#include "worker/engine/commands/sample/run.h"

#include <fmt/format.h>
#include <unistd.h>

#include <chrono>
#include <map>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "job/remote/hub.h"
#include "model/attention/sparse_attention.h"
#include "model/wan/codec.h"
#include "model/wan/text_encoder.h"
#include "worker/engine/commands/sample/choices.h"
#include "worker/engine/commands/sample/orders.h"
#include "worker/engine/data/encoder.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/device/precision.h"
#include "worker/engine/sampling/mp4.h"
#include "worker/engine/sampling/video.h"
#include "worker/engine/task/pipeline.h"
#include "worker/engine/training/frozen_model.h"

namespace sla2::sample {
namespace {

// Redraws one line on a terminal. Elsewhere it prints a line for each tenth of the work.
class ProgressBar {
 public:
  void operator()(int64_t done, int64_t steps) const {
    constexpr int64_t kWidth = 30;
    const bool terminal = isatty(STDERR_FILENO) != 0;
    if (!terminal && done * 10 / steps == (done - 1) * 10 / steps) return;
    const auto elapsed = std::chrono::steady_clock::now() - start_;
    const int64_t left = std::chrono::round<std::chrono::seconds>(elapsed * (steps - done) / done).count();
    fmt::print(stderr, "{}Sampling [{:<{}}] {}/{}, {}:{:02} left{}", terminal ? "\r\x1b[K" : "",
               std::string(done * kWidth / steps, '#'), kWidth, done, steps, left / 60, left % 60,
               terminal && done < steps ? "" : "\n");
  }

 private:
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

std::string describe(const model::SparseSettings& sparse) {
  const model::Scheme& scheme = sparse.router.scheme;
  return fmt::format("{} at {:.4g}% sparsity{}{}, quantization {}", scheme.spec().title, sparse.router.sparsity * 100,
                     scheme.order == model::kRaster ? "" : ", order " + scheme.order,
                     scheme.centroids ? ", with centroids" : "", kernels::quantization_name(sparse.quantization));
}

std::string describe(const model::SamplerSettings& sampler) {
  const std::string guidance =
      fmt::format("two passes for guidance of {}", sampler.guidance) +
      (sampler.guidance_of(1) != sampler.guidance ? fmt::format(" and then {}", sampler.guidance_of(1)) : "");
  return fmt::format("{} of {}, {}", counted(sampler.steps, "step"), sampler.guidance > 1 ? guidance : "one pass",
                     sampler.solver == model::Solver::kEuler
                         ? fmt::format("by Euler through {:.4g}", fmt::join(sampler.euler_levels(), ", "))
                         : fmt::format("at a shift of {}", sampler.shift));
}

// The negative prompt's come last.
std::vector<at::Tensor> encode_prompts(const std::string& source, const std::vector<Order>& orders,
                                       const std::string& negative, int64_t width, at::Device device) {
  const model::TextEncoder encoder(source, device);
  if (encoder.width() != width) {
    throw InputError(
        fmt::format("the text encoder is {} wide, but the model reads text that is {} wide", encoder.width(), width));
  }
  std::vector<at::Tensor> features;
  features.reserve(orders.size() + 1);
  for (const Order& order : orders) features.push_back(encoder.encode(order.prompt.text));
  features.push_back(encoder.encode(negative));
  return features;
}

// Each is loaded when it is first needed. For one video, the first has gone by the time that the second comes.
model::Experts experts_of(const std::vector<engine::Transformer>& transformers, const training::Parallelism& placement,
                          bool are_needed_again) {
  const auto load = [&](size_t expert) {
    const auto& [weights, sparse] = transformers.at(expert);
    return training::FrozenModel(weights, placement).routed(sparse);
  };
  if (!are_needed_again) return model::one_at_a_time(load);
  return [load, loaded = std::make_shared<std::map<size_t, model::Denoiser>>()](size_t expert) {
    if (!loaded->contains(expert)) loaded->emplace(expert, load(expert));
    return loaded->at(expert);
  };
}

}  // namespace

void run_sample(const Options& options) {
  check_orders(options);
  const at::Device device = device::open_gpus() > 0 ? device::use_gpu(0) : at::kCPU;
  const engine::Pipeline pipeline = engine::open_pipeline(options.model, {}, options.low_noise);
  const model::ModelSpec& spec = pipeline.spec;
  const model::DitConfig& config = pipeline.transformers.front().weights.config;
  std::vector<engine::Transformer> transformers;
  for (const model::ModelPart& part : spec.parts()) {
    const auto& [weights, sparse] = pipeline.transformers.at(part.index());
    transformers.push_back({with_loras(options, part, weights), choose_attention(options, sparse)});
    if (transformers.back().sparse) model::check_router_fits(transformers.back().sparse->router, config);
  }
  const model::SamplerSettings sampler = choose_sampler(options, pipeline.sampling);
  const std::vector<Order> orders = take_orders(options, pipeline);

  const model::PipelineSources parts{
      .text_encoder = options.text_encoder.empty() ? pipeline.parts.text_encoder : options.text_encoder,
      .codec = options.vae.empty() ? pipeline.parts.codec : options.vae};
  remote::download_parts(options.model, parts.codec, parts.text_encoder);

  const std::vector<at::Tensor> features =
      encode_prompts(parts.text_encoder, orders, options.negative_prompt.value_or(pipeline.sampling.negative_prompt),
                     config.text_dim, device);
  const std::unique_ptr<parallel::Communicator> alone = parallel::single_rank();
  const training::Parallelism placement{.ranks = *alone,
                                        .device = device,
                                        .type = device::compute_type(options.precision, device),
                                        .offload_weights = options.offload};
  const bool is_int8 = chooses_int8_linear(options, pipeline.sampling, config, device, placement.type);
  for (engine::Transformer& transformer : transformers) transformer.weights.config.int8_linear = is_int8;
  const model::Experts experts = experts_of(transformers, placement, orders.size() > 1);
  const std::unique_ptr<model::Codec> codec = model::load_codec(parts.codec, device);
  model::check_latents(parts.codec, codec->space(), spec);

  const std::optional<model::SparseSettings>& sparse = transformers.front().sparse;
  for (size_t index = 0; index < orders.size(); ++index) {
    const auto& [prompt, grid, file, noise] = orders[index];
    const model::VideoSize video = spec.latents.video_of(grid);
    if (index == 0 || grid != orders[index - 1].grid) {
      fmt::print(stderr, "Making {} with {}, on {} in {}{}\n", sample::describe(video),
                 sparse ? describe(*sparse) : "full attention", device.str(),
                 placement.type == at::kFloat ? "float32" : "bfloat16", is_int8 ? ", with 8-bit linear layers" : "");
    }
    if (index == 0) fmt::print(stderr, "Taking {}\n", describe(sampler));
    Request request{{features[index], features.back()},
                    noise.defined() ? noise : model::draw_noise(spec.latents, grid, options.seed + index),
                    sampler};
    if (!prompt.picture.empty()) {
      request.prompt.picture = codec->encode_picture(data::read_picture(prompt.picture, video.width, video.height),
                                                     spec.picture, video.frames);
    }
    const Result result = sample_video(experts, request, ProgressBar());
    fmt::print(stderr, "Denoising took {:.1f} s\n", result.seconds);
    if (!file.empty()) {
      write_mp4(file, codec->decode(result.latents), options.fps.value_or(spec.fps));
      fmt::print("{}\n", printable(file.string()));
    }
    if (!options.latents_out.empty()) {
      model::write_safetensors(options.latents_out, {.tensors = {{"latents", result.latents.unsqueeze(0)}}});
      fmt::print("{}\n", printable(options.latents_out));
    }
    std::fflush(stdout);
  }
}

}  // namespace sla2::sample
