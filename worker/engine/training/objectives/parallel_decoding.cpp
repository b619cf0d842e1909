#include "worker/engine/training/objectives/parallel_decoding.h"

#include <algorithm>

namespace sla2::training {

ParallelDecodingObjective::ParallelDecodingObjective(Network& student, Network& teacher, Guidance guidance,
                                                     model::Intervals intervals, Trajectories trajectories, Key key)
    : student_(student),
      teacher_(teacher),
      guidance_(std::move(guidance)),
      intervals_(std::move(intervals)),
      trajectories_(std::move(trajectories)),
      key_(key) {}

Loss ParallelDecodingObjective::loss(const NoisedClip* start) {
  Loss loss;
  if (start == nullptr) {
    loss.passes.push_back(student_.forward(nullptr));
    for (int prediction = 0; prediction < 2; ++prediction)
      teacher_.guided(nullptr, guidance_.negative, guidance_.strength);
    return loss;
  }
  const auto [first, x] = trajectories_.find(*start);
  const int64_t ahead = std::min(intervals_.reach(), intervals_.count() - first);
  const int64_t chosen =
      first + std::min(static_cast<int64_t>(key_[start->position].uniform() * static_cast<double>(ahead)), ahead - 1);
  const int64_t next = first + intervals_.stride();

  std::vector<double> only_chosen(intervals_.count());
  only_chosen[chosen] = 1;
  const model::Conditions input{
      x, model::timestep_of(intervals_.sigmas[first], x.device()), start->text,
      model::mixtures_of({only_chosen, intervals_.lengths(first, chosen), intervals_.lengths(first, next)},
                         x.device())};
  const std::vector<at::Tensor> sums = loss.passes.emplace_back(student_.forward(&input)).prediction().split(1);
  trajectories_.advance(*start, {next % intervals_.count(), x + sums[2].detach()});
  loss.value = velocity_error(sums[0], target(x + sums[1].detach(), start->text, chosen));
  return loss;
}

at::Tensor ParallelDecodingObjective::target(const at::Tensor& latents, const at::Tensor& text, int64_t interval) {
  const auto velocity = [&](const at::Tensor& x, double sigma) {
    const model::Conditions input{x, model::timestep_of(sigma, x.device()), text};
    return teacher_.guided(&input, guidance_.negative, guidance_.strength);
  };
  const double sigma = intervals_.sigmas[interval];
  const double half = (intervals_.sigmas[interval + 1] - sigma) / 2;
  return velocity(latents.add(velocity(latents, sigma), half), sigma + half);
}

}  // namespace sla2::training
