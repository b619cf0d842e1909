#include "worker/engine/training/objectives/parallel_decoding.h"

#include <algorithm>
#include <tuple>

namespace sla2::training {

ParallelDecodingObjective::ParallelDecodingObjective(Network& student, Network& teacher, Guidance guidance,
                                                     model::Intervals intervals, Stretch stretch,
                                                     Trajectories trajectories, Key key, bool student_finds_midpoint)
    : student_(student),
      teacher_(teacher),
      guidance_(std::move(guidance)),
      intervals_(std::move(intervals)),
      stretch_(stretch),
      trajectories_(std::move(trajectories)),
      key_(key),
      student_finds_midpoint_(student_finds_midpoint) {}

Loss ParallelDecodingObjective::loss(const NoisedClip* start) {
  Loss loss;
  if (start == nullptr) {
    lead_in(nullptr, intervals_, stretch_);
    loss.passes.push_back(student_.forward(nullptr));
    for (int prediction = 0; prediction < (student_finds_midpoint_ ? 1 : 2); ++prediction)
      teacher_.guided(nullptr, guidance_.negative, guidance_.strength);
    return loss;
  }
  auto [first, x] = trajectories_.find(*start);
  const at::Tensor led_in = lead_in(first == 0 ? start : nullptr, intervals_, stretch_);
  if (first == 0) std::tie(first, x) = std::pair(stretch_.first, led_in);
  const int64_t chosen = first + key_[start->position].below(std::min(intervals_.reach(), stretch_.end - first));
  const int64_t next = first + intervals_.stride();

  std::vector<double> only_chosen(intervals_.count());
  only_chosen[chosen] = 1;
  const model::Conditions input =
      on_the_way(*start, x, intervals_.sigmas[first],
                 {only_chosen, intervals_.lengths(first, chosen), intervals_.lengths(first, next)});
  const std::vector<at::Tensor> sums = loss.passes.emplace_back(student_.forward(&input)).prediction().split(1);
  trajectories_.advance(*start, {next % stretch_.end, x + sums[2].detach()});
  loss.value = velocity_error(sums[0], target(*start, x + sums[1].detach(), sums[0].detach(), chosen));
  return loss;
}

at::Tensor ParallelDecodingObjective::target(const NoisedClip& start, const at::Tensor& latents, const at::Tensor& own,
                                             int64_t interval) {
  const auto velocity = [&](const at::Tensor& x, double sigma) {
    const model::Conditions input = on_the_way(start, x, sigma);
    return teacher_.guided(&input, guidance_.negative, guidance_.strength);
  };
  const double sigma = intervals_.sigmas[interval];
  const double half = (intervals_.sigmas[interval + 1] - sigma) / 2;
  return velocity(latents.add(student_finds_midpoint_ ? own : velocity(latents, sigma), half), sigma + half);
}

}  // namespace sla2::training
