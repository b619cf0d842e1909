#include "worker/engine/training/trajectories.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "base/digest.h"
#include "model/wan/sampler.h"

namespace sla2::training {
namespace {

enum Branch : uint64_t { kOrder, kNoise };
enum Place : int64_t { kMark, kInterval, kPlaceNumbers };

}  // namespace

TrajectoryStarts::TrajectoryStarts(data::Dataset dataset, const Key& key, TrajectorySchedule schedule)
    : dataset_(std::move(dataset)), key_(key), order_(key[kOrder], dataset_.training_size()), schedule_(schedule) {}

NoisedClip TrajectoryStarts::at(int64_t position) const {
  const int64_t index = index_at(position);
  data::Sample sample = dataset_.training_prompt(index);
  // At pure noise, any clip will do.
  sample.latents = at::zeros(dataset_.space().shape_of(dataset_.training_grid(index)), at::kFloat);
  NoisedClip start = add_noise(sample, 1, key_[kNoise][schedule_.trajectory_at(position)]);
  start.position = position;
  return start;
}

Trajectories::Slot::Slot(int64_t most_numbers)
    : all(at::zeros({kPlaceNumbers + most_numbers}, at::kFloat)),
      place(all.slice(0, 0, kPlaceNumbers)),
      latents(all.slice(0, kPlaceNumbers)) {}

Trajectories::Trajectories(TrajectorySchedule schedule, int64_t most_numbers, parallel::Communicator& ranks,
                           const parallel::Communicator& group)
    : schedule_(schedule),
      most_numbers_(most_numbers),
      ranks_(ranks),
      groups_(ranks.size() / group.size()),
      own_group_(ranks.rank() / group.size()),
      leads_group_(group.rank() == 0) {
  for (int64_t slot = 0; slot < schedule.batch; ++slot) {
    if (is_own(slot) || ranks.rank() == 0) slots_.emplace(slot, most_numbers);
  }
}

// As many bits as a float holds, since checkpoints have no other numbers.
float Trajectories::mark_of(const NoisedClip& start) const {
  const std::string identity = fmt::format("{} {}", fmt::join(start.latents.sizes(), "x"), start.name);
  return static_cast<float>(seeded_hash(identity, schedule_.trajectory_at(start.position)) >> 40U);
}

Trajectories::Point Trajectories::find(const NoisedClip& start) const {
  const Slot& slot = slots_.at(schedule_.slot_at(start.position));
  const auto interval = slot.place[kInterval].item<int64_t>();
  if (interval == 0 || slot.place[kMark].item<float>() != mark_of(start)) return {0, start.latents};
  return {interval, at::empty_like(start.latents)
                        .copy_(slot.latents.narrow(0, 0, start.latents.numel()).view(start.latents.sizes()))};
}

void Trajectories::advance(const NoisedClip& start, Point point) {
  arrivals_[schedule_.slot_at(start.position)] = {mark_of(start), std::move(point)};
}

void Trajectories::commit() {
  for (const auto& [number, arrival] : std::exchange(arrivals_, {})) {
    const auto& [mark, point] = arrival;
    const Slot& slot = slots_.at(number);
    slot.all.zero_();
    const at::Tensor latents = point.latents.cpu().flatten();
    if (!latents.isfinite().all().item<bool>()) continue;
    // Adding makes each -0 a 0, as gather() would, so that a checkpoint's bytes do not depend on the ranks.
    slot.latents.narrow(0, 0, latents.numel()).add_(latents);
    slot.place[kMark].fill_(mark);
    slot.place[kInterval].fill_(point.interval);
  }
}

checkpoint::Group Trajectories::state() const {
  model::NamedTensors tensors;
  for (const auto& [number, slot] : slots_) {
    tensors[fmt::format("{}.place", number)] = slot.place;
    tensors[fmt::format("{}.latents", number)] = slot.latents;
  }
  return checkpoint::whole_tensors(tensors);
}

void Trajectories::gather() {
  for (int64_t number = 0; number < schedule_.batch; ++number) {
    if (number % groups_ == 0) continue;
    const at::Tensor sum = is_own(number) && leads_group_ ? slots_.at(number).all.clone() : Slot(most_numbers_).all;
    ranks_.all_reduce(sum);
    if (ranks_.rank() == 0) slots_.at(number).all.copy_(sum);
  }
}

}  // namespace sla2::training
