#include "worker/engine/sampling/video.h"

#include "base/error.h"
#include "base/stopwatch.h"

namespace sla2::sample {

Result sample_video(const model::Experts& experts, const Request& request, const model::SamplerProgress& progress) {
  const Stopwatch watch;
  double loading = 0;
  const auto timed = [&](size_t expert) {
    const Stopwatch own;
    model::Denoiser denoiser = experts(expert);
    loading += own.seconds();
    return denoiser;
  };
  Result result{.latents = model::sample_latents(timed, request.prompt, request.noise, request.sampler, progress)};
  result.seconds = watch.seconds() - loading;
  if (!result.latents.isfinite().all().item<bool>()) throw PermanentError("sampling gave NaN or infinity");
  return result;
}

}  // namespace sla2::sample
