#include "worker/engine/commands/bench/video.h"

#include <ATen/Parallel.h>
#include <c10/core/GradMode.h>
#include <spdlog/spdlog.h>

#include <nlohmann/json.hpp>

#include "kernels/attention.h"
#include "kernels/linear/int8_linear.h"
#include "kernels/selection.h"
#include "model/attention/sparse_attention.h"
#include "model/wan/sampler.h"
#include "model/wan/vae.h"
#include "worker/engine/commands/bench/profile.h"
#include "worker/engine/device/precision.h"

namespace sla2::bench {
namespace {

using Json = nlohmann::ordered_json;

// A caption of about fifty words.
constexpr int64_t kCaptionTokens = 64;

struct PassTime {
  double block = std::numeric_limits<double>::infinity();
  /// Of the embeddings and the head.
  double rest = 0;
  /// Of the block's parts.
  std::map<std::string, double> parts;
};

class VideoBench {
 public:
  explicit VideoBench(const VideoOptions& options)
      : options_(options),
        config_{options.dim, options.heads, 1, options.ffn_dim},
        grid_(model::parse_grid(options.grid)),
        device_(device::open_gpus() > 0 ? device::use_gpu(0) : at::kCPU),
        type_(device::compute_type(options.precision, device_)) {
    model::validate(config_);
  }

  Json run() const {
    const c10::NoGradGuard no_gradients;
    const model::Router router = model::top_k_router(1, config_.heads, config_.head_dim(), grid_, options_.sparsity);
    const model::SelfAttention sparse =
        model::sparse_attention(model::on_device(router, device_), kernels::native_quantization(device_));
    const PassTime in_floats = time_pass("sparse attention", sparse, /*int8=*/false, options_.repeats);
    const bool takes_int8 = kernels::int8_is_faster(device_, type_, config_.dim, config_.ffn_dim);
    const PassTime in_bytes =
        takes_int8 ? time_pass("8-bit linear layers", sparse, /*int8=*/true, options_.repeats) : in_floats;
    const PassTime dense =
        time_pass("full attention", model::full_attention(), /*int8=*/false, device_.is_cpu() ? 1 : options_.repeats);

    Json report{{"device", device_.str()},
                {"kernel", kernels::kernel_name(device_, config_.head_dim(), type_)},
                {"threads", at::get_num_threads()},
                {"precision", type_ == at::kFloat ? "float32" : "bfloat16"},
                {"tokens", grid_.tokens()},
                {"layers", options_.layers},
                {"int8_linear", takes_int8},
                {"models",
                 {row("dense base", dense, 2 * options_.base_steps),
                  row("sparse attention", in_floats, 2 * options_.base_steps),
                  row("few steps", in_floats, options_.steps), row("8-bit linear layers", in_bytes, options_.steps)}}};
    if (options_.decoded_side > 0) report["decoding"] = time_decoding();
    return report;
  }

 private:
  double lap(Stopwatch& watch) const {
    device::synchronize(device_);
    return watch.lap();
  }

  PassTime time_pass(const char* name, const model::SelfAttention& attention, bool int8, int repeats) const {
    spdlog::info("timing a pass with {}", name);
    model::DitSource weights = model::random_weights(config_, 0);
    weights.config.int8_linear = int8;
    const model::Dit dit = model::load_dit(weights, device_, type_);
    const at::Tensor latents = model::draw_noise(model::kWan21Latents, grid_, 0).unsqueeze(0).to(device_);
    const at::Tensor text = at::randn({1, kCaptionTokens, config_.text_dim}, at::kFloat).to(device_);
    PassTime best;
    for (int repeat = 0; repeat < repeats; ++repeat) {
      Stopwatch watch;
      auto [tokens, conditioning] = dit.embed({latents, model::timestep_of(0.5, device_), text});
      PassTime time{.rest = lap(watch)};
      Profile profile(device_);
      tokens = dit.block(0, tokens, conditioning, attention);
      time.block = lap(watch);
      time.parts = profile.seconds();
      const at::Tensor velocity = model::unpatchify(dit.head(tokens, conditioning), grid_);
      time.rest += lap(watch);
      TORCH_CHECK(velocity.isfinite().all().item<bool>(), "the pass gave NaN or infinity");
      if (time.block < best.block) best = time;
    }
    return best;
  }

  Json row(const char* name, const PassTime& time, int64_t passes) const {
    const double pass = time.rest + static_cast<double>(options_.layers) * time.block;
    return {{"model", name},
            {"passes", passes},
            {"block_seconds", time.block},
            {"pass_seconds", pass},
            {"seconds", static_cast<double>(passes) * pass},
            {"block_parts", time.parts}};
  }

  // The first latent frame stands for one picture, and each later one for four.
  Json time_decoding() const {
    spdlog::info("timing the VAE");
    const std::unique_ptr<model::Codec> vae = model::random_vae(device_);
    const model::Grid piece{2, std::min(grid_.rows, options_.decoded_side),
                            std::min(grid_.columns, options_.decoded_side)};
    const at::Tensor latents = model::draw_noise(model::kWan21Latents, piece, 0);
    std::array<double, 2> least{HUGE_VAL, HUGE_VAL};
    for (int repeat = 0; repeat < options_.repeats; ++repeat) {
      for (int frames = 1; frames <= 2; ++frames) {
        Stopwatch watch;
        vae->decode(latents.narrow(1, 0, frames));
        least[frames - 1] = std::min(least[frames - 1], lap(watch));
      }
    }
    const double pieces =
        static_cast<double>(grid_.rows * grid_.columns) / static_cast<double>(piece.rows * piece.columns);
    return {{"piece", model::format_grid(piece)},
            {"piece_seconds", least[1]},
            {"seconds", pieces * (least[0] + static_cast<double>(grid_.frames - 1) * (least[1] - least[0]))}};
  }

  const VideoOptions& options_;
  model::DitConfig config_;
  model::Grid grid_;
  at::Device device_;
  at::ScalarType type_;
};

std::string to_table(const Json& report) {
  const Json& models = report["models"];
  const auto seconds = [&](size_t index) { return models[index]["seconds"].get<double>(); };
  const auto milliseconds = [](const Json& time) { return 1e3 * time.get<double>(); };
  std::string table = fmt::format(
      "Denoising {} tokens on {}, with {} in {}. One block was timed, and counts {} times in each pass.\n"
      "MODEL                   PASSES  BLOCK, ms     VIDEO, s   FACTOR   IN ALL\n",
      report["tokens"].get<int64_t>(), report["device"].get<std::string>(), report["kernel"].get<std::string>(),
      report["precision"].get<std::string>(), report["layers"].get<int64_t>());
  for (size_t index = 0; index < models.size(); ++index) {
    table +=
        fmt::format("{:<22} {:7} {:10.2f} {:12.2f} {:7.2f}x {:7.1f}x\n",
                    (index > 0 ? "+ " : "") + models[index]["model"].get<std::string>(),
                    models[index]["passes"].get<int64_t>(), milliseconds(models[index]["block_seconds"]),
                    seconds(index), seconds(index > 0 ? index - 1 : 0) / seconds(index), seconds(0) / seconds(index));
  }
  if (!report["int8_linear"].get<bool>()) table += "8-bit linear layers would be no faster here, and are not taken.\n";
  table += "\nA BLOCK'S PARTS, ms                 DENSE   SPARSE    8-BIT\n";
  // A processor's 8-bit linear layers include GELU.
  for (const auto& [part, dense] : models[0]["block_parts"].items()) {
    table += fmt::format("{:<32} {:8.2f} {:8.2f} {:8.2f}\n", part, milliseconds(dense),
                         milliseconds(models[1]["block_parts"][part]),
                         milliseconds(models[3]["block_parts"].value(part, 0.0)));
  }
  if (report.contains("decoding")) {
    table += fmt::format("\nDecoding takes {:.2f} s, as multiplied from a piece of {} tokens.\n",
                         report["decoding"]["seconds"].get<double>(), report["decoding"]["piece"].get<std::string>());
  }
  return table;
}

}  // namespace

std::string time_video(const VideoOptions& options) {
  const Json report = VideoBench(options).run();
  return options.json ? report.dump(2) + "\n" : to_table(report);
}

}  // namespace sla2::bench
