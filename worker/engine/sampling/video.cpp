#include "worker/engine/sampling/video.h"

#include <ATen/CPUGeneratorImpl.h>
#include <fmt/core.h>

#include <chrono>

#include "base/error.h"
#include "worker/engine/sampling/mp4.h"

namespace sla2::sample {

at::Tensor draw_noise(const model::Grid& grid, uint64_t seed) {
  return at::randn(model::latent_shape(grid), at::detail::createCPUGenerator(seed), at::kFloat);
}

Result sample_video(const Pipeline& pipeline, const Request& request, const std::filesystem::path& mp4,
                    const model::SamplerProgress& progress) {
  if (const int64_t width = request.text.prompt.size(1); width != pipeline.dit.config().text_dim) {
    throw InputError(fmt::format("the text encoder is {} wide, but the model reads text that is {} wide", width,
                                 pipeline.dit.config().text_dim));
  }
  const auto start = std::chrono::steady_clock::now();
  Result result{.latents = model::sample_latents(pipeline.dit, pipeline.attention, request.text, request.noise,
                                                 request.sampler, progress)};
  result.seconds = std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  if (!result.latents.isfinite().all().item<bool>()) throw PermanentError("sampling gave NaN or infinity");
  if (!mp4.empty()) write_mp4(mp4, pipeline.codec.decode(result.latents), request.fps);
  return result;
}

}  // namespace sla2::sample
