#include "worker/engine/commands/bench/step.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <spdlog/spdlog.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "worker/engine/device/gpu.h"
#include "worker/engine/device/precision.h"
#include "worker/engine/training/objectives/diffusion.h"
#include "worker/engine/training/trainer.h"

namespace sla2::bench {
namespace {

using Json = nlohmann::ordered_json;

// umT5's width, and a caption of about fifty words.
constexpr int64_t kTextWidth = 4096;
constexpr int64_t kCaptionTokens = 64;

model::DitConfig config_of(const StepOptions& options) {
  return {options.dim, options.heads, options.layers, options.ffn_dim, kTextWidth};
}

Json time_step(const StepOptions& options, const std::string& attention) {
  if (attention == "composed") setenv("SLA2_KERNEL", "composed", /*replace=*/1);
  const at::Device device = device::open_gpus() > 0 ? device::use_gpu(0) : at::kCPU;
  device::set_deterministic(device, true);
  const model::DitConfig config = config_of(options);
  const model::Grid grid = model::parse_grid(options.grid);
  const training::Key key(0, training::Purpose::kFinetune);

  training::Recipe recipe{.base = model::random_weights(config, 0), .learning_rate = 1e-5};
  if (options.lora_rank > 0) recipe.lora = {options.lora_rank, 1, key};
  if (attention != "full") {
    recipe.sparse = {model::top_k_router(config.layers, config.heads, config.head_dim(), grid, options.sparsity),
                     kernels::native_quantization(device)};
  }
  const std::unique_ptr<parallel::Communicator> alone = parallel::single_rank();
  const at::ScalarType type = device::compute_type(options.precision, device);
  training::Trainee trainee(recipe, {.ranks = *alone, .device = device, .type = type, .recompute = options.recompute});
  const data::Sample sample{.latents = key[0].normal(model::kWan21Latents.shape_of(grid)),
                            .text = key[1].normal({kCaptionTokens, kTextWidth})};
  training::DiffusionObjective objective(trainee.network());
  v1::Training settings;
  settings.set_batch(1);
  training::Trainer trainer(trainee, objective, settings,
                            [clip = training::add_noise(sample, 0.5, key[2])](int64_t) { return clip; }, {});

  Json best;
  for (int repeat = 0; repeat < options.repeats; ++repeat) {
    const v1::Step step = trainer.take_step(repeat + 1).value();
    TORCH_CHECK(step.has_loss(), "the step gave NaN or infinity");
    const double forward = step.phases().data() + step.phases().forward();
    const double backward = step.phases().backward() + step.phases().reduce();
    const double update = step.phases().update();
    if (repeat > 0 && best["seconds"] <= forward + backward + update) continue;
    best = {{"attention", attention},
            {"seconds", forward + backward + update},
            {"forward", forward},
            {"backward", backward},
            {"update", update}};
  }
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  best["peak_gib"] =
      static_cast<double>(device.is_cpu() ? usage.ru_maxrss * 1024 : device::reserved_bytes(device)) / 0x1p30;
  best["kernel"] = recipe.sparse ? kernels::kernel_name(device, config.head_dim(), type) : "dense";
  best["device"] = device.str();
  best["threads"] = at::get_num_threads();
  return best;
}

// A process chooses its back end once, and has one peak of memory.
Json time_in_a_fork(const StepOptions& options, const std::string& attention) {
  constexpr size_t kAnswerBytes = 4096;
  void* const memory = mmap(nullptr, kAnswerBytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  const pid_t child = memory == MAP_FAILED ? -1 : fork();
  if (child < 0) throw std::system_error(errno, std::generic_category(), "cannot start a measurement");
  if (child == 0) {
    try {
      time_step(options, attention).dump().copy(static_cast<char*>(memory), kAnswerBytes - 1);
    } catch (const std::exception& error) {
      spdlog::error("{}", error.what());
    }
    std::_Exit(0);
  }
  int status = 0;
  waitpid(child, &status, 0);
  const std::string answer = static_cast<const char*>(memory);
  munmap(memory, kAnswerBytes);
  if (!answer.empty()) return Json::parse(answer);
  throw std::runtime_error(fmt::format("the step with {} attention {}", attention,
                                       WIFSIGNALED(status) ? "was killed, perhaps for lack of memory" : "failed"));
}

}  // namespace

std::string time_steps(const StepOptions& options) {
  model::validate(config_of(options));
  const int64_t tokens = model::parse_grid(options.grid).tokens();
  Json rows = Json::array();
  for (const std::string& attention : options.attention) {
    spdlog::info("timing a step with {} attention", attention);
    rows.push_back(time_in_a_fork(options, attention));
  }
  if (options.json) return Json{{"tokens", tokens}, {"steps", rows}}.dump(2) + "\n";

  std::string table =
      fmt::format("A step of {} layers of {} channels on {} tokens, in seconds\n", options.layers, options.dim, tokens);
  table += "ATTENTION  KERNEL          STEP  FORWARD  BACKWARD   UPDATE  SPEED-UP  PEAK GiB\n";
  for (const Json& row : rows) {
    const auto number = [&](const char* name) { return row[name].get<double>(); };
    table += fmt::format("{:<10} {:<11} {:8.3f} {:8.3f} {:9.3f} {:8.3f} {:8.2f}x {:9.2f}\n",
                         row["attention"].get<std::string>(), row["kernel"].get<std::string>(), number("seconds"),
                         number("forward"), number("backward"), number("update"),
                         rows[0]["seconds"].get<double>() / number("seconds"), number("peak_gib"));
  }
  return table;
}

}  // namespace sla2::bench
