#include "worker/engine/sampling/video.h"

#include "base/error.h"
#include "base/stopwatch.h"

namespace sla2::sample {

Result sample_video(const model::Denoiser& denoiser, const Request& request, const model::SamplerProgress& progress) {
  const Stopwatch watch;
  Result result{.latents = model::sample_latents(denoiser, request.text, request.noise, request.sampler, progress)};
  result.seconds = watch.seconds();
  if (!result.latents.isfinite().all().item<bool>()) throw PermanentError("sampling gave NaN or infinity");
  return result;
}

}  // namespace sla2::sample
