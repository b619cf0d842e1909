#pragma once

#include <map>

#include "worker/engine/checkpoint/state.h"
#include "worker/engine/parallel/communicator.h"
#include "worker/engine/training/flow_matching.h"

// In stage 3, each place in the batch follows the student from noise to a video, by one pass in each step, and then
// starts again with the next prompt.
namespace sla2::training {

struct TrajectorySchedule {
  int64_t batch;
  /// Of a whole trajectory.
  int64_t passes;
  /// After so many steps, each position is a trajectory of its own.
  int64_t steps = INT64_MAX;

  int64_t slot_at(int64_t position) const { return position % batch; }
  /// Numbers all trajectories of a run. The first ones are cut short, so that a batch spreads over all noise levels.
  int64_t trajectory_at(int64_t position) const {
    if (position / batch >= steps) return position;
    const int64_t slot = slot_at(position);
    return (position / batch + slot * passes / batch) / passes * batch + slot;
  }
};

/// The prompt of each position's trajectory, and the noise that it starts from.
class TrajectoryStarts final : public Samples {
 public:
  TrajectoryStarts(data::Dataset dataset, const Key& key, TrajectorySchedule schedule);

  NoisedClip at(int64_t position) const override;
  int64_t index_at(int64_t position) const override { return order_.at(schedule_.trajectory_at(position)); }

 private:
  data::Dataset dataset_;
  Key key_;
  EpochOrder order_;
  TrajectorySchedule schedule_;
};

/// How far each trajectory has come. A rank knows those of its own slots, and keeps them on the host.
class Trajectories {
 public:
  struct Point {
    /// The interval that starts there, or 0 at the trajectory's start.
    int64_t interval = 0;
    at::Tensor latents;
  };

  /// The ranks of a `group` share their slots. No latents have more than `most_numbers`.
  Trajectories(TrajectorySchedule schedule, int64_t most_numbers, parallel::Communicator& ranks,
               const parallel::Communicator& group);

  /// Where the trajectory of that start is, on its device. One whose prompt or size has changed, or that has left the
  /// finite numbers, is at its start again.
  Point find(const NoisedClip& start) const;
  /// It is there after the next commit().
  void advance(const NoisedClip& start, Point point);
  void commit();

  /// As Objective describes these.
  checkpoint::Group state() const;
  void gather();

 private:
  /// Views of one tensor: a mark of the trajectory and its interval; and its latents, with room to spare.
  struct Slot {
    explicit Slot(int64_t most_numbers);
    at::Tensor all, place, latents;
  };

  bool is_own(int64_t slot) const { return slot % groups_ == own_group_; }
  float mark_of(const NoisedClip& start) const;

  TrajectorySchedule schedule_;
  int64_t most_numbers_;
  parallel::Communicator& ranks_;
  int64_t groups_;
  int64_t own_group_;
  bool leads_group_;
  std::map<int64_t, Slot> slots_;
  /// By slot, with their marks.
  std::map<int64_t, std::pair<float, Point>> arrivals_;
};

}  // namespace sla2::training
