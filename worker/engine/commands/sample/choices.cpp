#include "worker/engine/commands/sample/choices.h"

#include <fmt/format.h>

#include <charconv>
#include <cmath>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/job_model.h"
#include "kernels/linear/int8_linear.h"
#include "model/wan/given_loras.h"

namespace sla2::sample {
namespace {

void choose_schedule(const Options& options, model::SamplerSettings& sampler) {
  if (sampler.intervals) {
    if (options.sampler == "unipc" || !options.sigmas.empty() ||
        options.shift.value_or(sampler.shift) != sampler.shift) {
      throw InputError(options.model +
                       " is a few-step model, whose steps are its own; leave out --sampler, --sigmas and --shift");
    }
  } else if (!options.sigmas.empty()) {
    sampler.take_sigmas(options.sigmas);
  } else if (options.shift || options.sampler == "unipc") {
    sampler.sigmas.clear();
  } else if (!sampler.sigmas.empty() && options.steps.value_or(sampler.steps) != sampler.steps) {
    throw InputError(fmt::format("{} has sigmas for {} steps; for others, give --sigmas or --shift too", options.model,
                                 sampler.steps));
  }
  sampler.steps = options.steps.value_or(sampler.steps);
  sampler.shift = options.shift.value_or(sampler.shift);
  if (!options.sampler.empty())
    sampler.solver = options.sampler == "euler" ? model::Solver::kEuler : model::Solver::kUniPc;
}

}  // namespace

std::optional<model::SparseSettings> choose_attention(const Options& options,
                                                      std::optional<model::SparseSettings> sparse) {
  if (options.attention == "full") sparse.reset();
  const bool is_sla2 = sparse && sparse->router.scheme.spec().is_sla2;
  if (!is_sla2 && options.attention == "sla2") {
    throw InputError(options.model + " has no SLA2 router; give the model folder of a finished job");
  }
  if (!options.quantization.empty()) {
    if (!is_sla2) {
      throw InputError(fmt::format("--quantization is for SLA2, and this run uses {} attention",
                                   sparse ? sparse->router.scheme.method : "full"));
    }
    sparse->quantization = kernels::parse_quantization(options.quantization);
  }
  return sparse;
}

model::SamplerSettings choose_sampler(const Options& options, const model::StoredSampling& stored) {
  model::SamplerSettings sampler = stored.sampler;
  choose_schedule(options, sampler);
  sampler.guide_by(options.guidance.value_or(sampler.guidance));
  if (options.low_noise_guidance) {
    if (sampler.boundary == 0 || sampler.guidance == 1 || stored.trained_guidance)
      throw InputError("--low-noise-guidance is for a model with two experts, of which the first is guided too");
    sampler.low_noise_guidance = options.low_noise_guidance;
  }
  model::validate(sampler);
  if (!stored.trained_guidance) return sampler;
  if (sampler.guidance != 1 && sampler.guidance != stored.trained_guidance) {
    throw InputError(fmt::format("{} has guidance of {} trained in, and takes no other; leave --guidance out",
                                 options.model, *stored.trained_guidance));
  }
  if (!options.negative_prompt.value_or("").empty()) {
    fmt::print(stderr, "--negative-prompt has no effect, since the model has its guidance trained in\n");
  }
  sampler.guidance = 1;
  return sampler;
}

model::DitSource with_loras(const Options& options, const model::ModelPart& part, model::DitSource weights) {
  for (const std::string& given : options.loras) {
    // A colon may be part of a file's name.
    const size_t colon = std::filesystem::exists(given) ? std::string::npos : given.rfind(':');
    double strength = 1;
    if (colon != std::string::npos) {
      const auto [end, error] = std::from_chars(&given[colon + 1], &given[given.size()], strength);
      if (error != std::errc() || end != &given[given.size()] || !std::isfinite(strength))
        throw InputError(fmt::format("--lora {} is no file, nor one with a strength such as :0.8", given));
    }
    v1::GivenLora lora;
    lora.set_path(given.substr(0, colon));
    if (!is_for(lora, part)) continue;
    if (model::is_expert(part.name)) fmt::print(stderr, "The {} expert gets {}\n", part.name, printable(lora.path()));
    weights = model::with_lora(weights, lora.path(), strength);
  }
  return weights;
}

bool chooses_int8_linear(const Options& options, const model::StoredSampling& stored, const model::DitConfig& config,
                         at::Device device, at::ScalarType type) {
  if (options.linear != "auto") return options.linear == "int8";
  if (!stored.int8_linear) return false;
  if (kernels::int8_is_faster(device, type, config.dim, config.ffn_dim)) return true;
  fmt::print(stderr,
             "The linear layers are not rounded, since 8 bits would be no faster here; --linear int8 rounds them\n");
  return false;
}

}  // namespace sla2::sample
