#include "worker/engine/training/objectives/few_steps.h"

#include <c10/core/GradMode.h>

namespace sla2::training {

model::Conditions on_the_way(const NoisedClip& start, const at::Tensor& latents, double sigma,
                             const std::vector<std::vector<double>>& mixtures) {
  return {latents, model::timestep_of(sigma, latents.device()), start.text,
          mixtures.empty() ? at::Tensor() : model::mixtures_of(mixtures, latents.device()), start.picture};
}

at::Tensor take_longest_step(Network& student, const NoisedClip* start, const at::Tensor& latents,
                             const model::Intervals& intervals, int64_t first) {
  const c10::NoGradGuard no_tape;
  if (start == nullptr) {
    student.forward(nullptr);
    return latents;
  }
  const model::Conditions input =
      on_the_way(*start, latents, intervals.sigmas[first], {intervals.lengths(first, first + intervals.reach())});
  return latents + student.forward(&input).prediction();
}

at::Tensor lead_in(const NoisedClip* start, const model::Intervals& intervals, const Stretch& stretch) {
  at::Tensor x = start != nullptr ? start->latents : at::Tensor();
  for (int64_t first = 0; first < stretch.first; first += intervals.reach())
    x = take_longest_step(*stretch.predecessor, start, x, intervals, first);
  return x;
}

}  // namespace sla2::training
