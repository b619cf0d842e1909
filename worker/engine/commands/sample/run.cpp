#include "worker/engine/commands/sample/run.h"

#include <fmt/format.h>
#include <unistd.h>

#include <chrono>

#include "base/error.h"
#include "base/files.h"
#include "base/wording.h"
#include "job/clips/prompt_list.h"
#include "job/spec/shape.h"
#include "model/attention/sparse_attention.h"
#include "model/wan/codec.h"
#include "model/wan/text_encoder.h"
#include "worker/engine/commands/sample/choices.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/device/precision.h"
#include "worker/engine/sampling/mp4.h"
#include "worker/engine/sampling/video.h"
#include "worker/engine/task/pipeline.h"
#include "worker/engine/training/frozen_model.h"

namespace sla2::sample {
namespace {

namespace fs = std::filesystem;

// 81 frames of 832x480.
constexpr model::Grid kUsualGrid = {.frames = 21, .rows = 30, .columns = 52};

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

// Sampling may take an hour, so a path that cannot be written must fail before it.
void check_writable(const fs::path& path) {
  if (path.empty()) return;
  if (!path.has_filename() || fs::is_directory(path)) throw InputError(path.string() + " is a folder; name a file");
  try {
    create_folders(path.parent_path());
    const DurableFile trial(path);
  } catch (const std::system_error& error) {
    throw InputError(error.what());
  }
}

model::Grid requested_grid(const Options& options, const model::Grid& usual) {
  model::VideoSize video = model::video_size_of(usual);
  if (!options.size.empty()) {
    const Shape shape = parse_size(options.size);
    video = {video.frames, shape.width, shape.height};
  }
  video.frames = options.frames.value_or(video.frames);
  if (const int64_t whole = model::whole_frames(video.frames); whole != video.frames) {
    throw InputError(fmt::format("--frames must be 4n + 1, such as {} or {}, not {}", whole, whole + model::kTimeStride,
                                 video.frames));
  }
  return model::grid_of(video);
}

std::string describe(const model::Grid& grid) {
  const auto [frames, width, height] = model::video_size_of(grid);
  return fmt::format("{} frames of {}x{}", frames, width, height);
}

std::string describe(const model::SparseSettings& sparse) {
  const model::Scheme& scheme = sparse.router.scheme;
  return fmt::format("{} at {:.4g}% sparsity{}{}, quantization {}", scheme.spec().title, sparse.router.sparsity * 100,
                     scheme.order == model::kRaster ? "" : ", order " + scheme.order,
                     scheme.centroids ? ", with centroids" : "", kernels::quantization_name(sparse.quantization));
}

std::string describe(const model::SamplerSettings& sampler) {
  return fmt::format("{} of {}, {}", counted(sampler.steps, "step"),
                     sampler.guidance > 1 ? fmt::format("two passes for guidance of {}", sampler.guidance) : "one pass",
                     sampler.solver == model::Solver::kEuler
                         ? fmt::format("by Euler through {:.4g}", fmt::join(sampler.euler_levels(), ", "))
                         : fmt::format("at a shift of {}", sampler.shift));
}

at::Tensor read_noise(const Options& options) {
  const model::NamedTensors tensors = model::read_safetensors(options.noise).tensors;
  if (!tensors.contains("latents")) throw InputError(options.noise + " holds no tensor named latents");
  const at::Tensor& stored = tensors.at("latents");
  const at::Tensor noise = (stored.dim() == 5 ? stored.squeeze(0) : stored).to(at::kFloat).clone();
  if (noise.dim() != 4 || noise.numel() == 0 || noise.size(0) != model::kLatentChannels ||
      noise.size(2) % model::kPatch != 0 || noise.size(3) % model::kPatch != 0) {
    throw InputError(fmt::format("the latents in {} have shape [{}], not [1, 16, frames, even height, even width]",
                                 options.noise, fmt::join(stored.sizes(), ", ")));
  }
  if (!noise.isfinite().all().item<bool>()) throw InputError(options.noise + " holds NaN or infinity");
  const model::Grid grid = model::token_grid(noise);
  if (const model::Grid asked = requested_grid(options, grid); asked != grid) {
    throw InputError(fmt::format("{} is noise for {}, not {}", options.noise, describe(grid), describe(asked)));
  }
  return noise;
}

// Each video's prompt and file.
struct Orders {
  std::vector<std::string> prompts;
  std::vector<fs::path> files;
};

Orders take_orders(const Options& options) {
  if (options.prompt) {
    if (options.out.empty() && options.latents_out.empty()) throw InputError("give --out, --latents-out or both");
    if (options.out == options.latents_out) throw InputError("--out and --latents-out name the same file");
    return {{*options.prompt}, {options.out}};
  }
  if (options.prompts.empty()) throw InputError("give --prompt, or --prompts with a file of them");
  if (options.out.empty() || fs::is_regular_file(options.out)) throw InputError("with --prompts, give --out a folder");
  Orders orders{read_prompts(options.prompts)};
  for (size_t number = 1; number <= orders.prompts.size(); ++number) {
    orders.files.push_back(fs::path(options.out) / fmt::format("{}.mp4", number));
  }
  return orders;
}

// The negative prompt's come last.
std::vector<at::Tensor> encode_prompts(const std::string& source, const Orders& orders, const std::string& negative,
                                       int64_t width, at::Device device) {
  const model::TextEncoder encoder(source, device);
  if (encoder.width() != width) {
    throw InputError(
        fmt::format("the text encoder is {} wide, but the model reads text that is {} wide", encoder.width(), width));
  }
  std::vector<at::Tensor> features;
  features.reserve(orders.prompts.size() + 1);
  for (const std::string& prompt : orders.prompts) features.push_back(encoder.encode(prompt));
  features.push_back(encoder.encode(negative));
  return features;
}

}  // namespace

void run_sample(const Options& options) {
  const Orders orders = take_orders(options);
  const at::Device device = device::open_gpus() > 0 ? device::use_gpu(0) : at::kCPU;
  const auto [tuned, stored, parts, sampling] = engine::open_pipeline(options.model);
  model::DitSource weights = with_loras(options, tuned);
  const std::optional<model::SparseSettings> sparse = choose_attention(options, stored);
  const model::SamplerSettings sampler = choose_sampler(options, sampling);
  const at::Tensor given_noise = options.noise.empty() ? at::Tensor() : read_noise(options);
  const model::Grid usual_grid = sampling.grid.value_or(stored ? stored->router.grid.value_or(kUsualGrid) : kUsualGrid);
  const model::Grid grid = given_noise.defined() ? model::token_grid(given_noise) : requested_grid(options, usual_grid);
  for (const fs::path& file : orders.files) check_writable(file);
  check_writable(options.latents_out);

  if (sparse) model::check_router_fits(sparse->router, weights.config);
  const std::vector<at::Tensor> features =
      encode_prompts(options.text_encoder.empty() ? parts.text_encoder : options.text_encoder, orders,
                     options.negative_prompt.value_or(sampling.negative_prompt), weights.config.text_dim, device);
  const std::unique_ptr<parallel::Communicator> alone = parallel::single_rank();
  const training::Parallelism placement{.ranks = *alone,
                                        .device = device,
                                        .type = device::compute_type(options.precision, device),
                                        .offload_weights = options.offload};
  weights.config.int8_linear = chooses_int8_linear(options, sampling, weights.config, device, placement.type);
  const model::Denoiser denoiser = training::FrozenModel(weights, placement).routed(sparse);
  const std::unique_ptr<model::Codec> codec =
      model::load_codec(options.vae.empty() ? parts.codec : options.vae, device);

  fmt::print(stderr, "Making {} with {}, on {} in {}{}\n", describe(grid),
             sparse ? describe(*sparse) : "full attention", device.str(),
             placement.type == at::kFloat ? "float32" : "bfloat16",
             weights.config.int8_linear ? ", with 8-bit linear layers" : "");
  fmt::print(stderr, "Taking {}\n", describe(sampler));
  for (size_t index = 0; index < orders.prompts.size(); ++index) {
    const at::Tensor noise = given_noise.defined() ? given_noise : model::draw_noise(grid, options.seed + index);
    const Result result = sample_video(denoiser, {{features[index], features.back()}, noise, sampler}, ProgressBar());
    fmt::print(stderr, "Denoising took {:.1f} s\n", result.seconds);
    if (const fs::path& file = orders.files[index]; !file.empty()) {
      write_mp4(file, codec->decode(result.latents), options.fps);
      fmt::print("{}\n", file.string());
    }
    if (!options.latents_out.empty()) {
      model::write_safetensors(options.latents_out, {.tensors = {{"latents", result.latents.unsqueeze(0)}}});
      fmt::print("{}\n", options.latents_out);
    }
    std::fflush(stdout);
  }
}

}  // namespace sla2::sample
