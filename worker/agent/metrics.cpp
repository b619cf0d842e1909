#include "worker/agent/metrics.h"

#include "rpc/metrics_endpoint.h"
#include "rpc/status.h"

namespace sla2::agent {
namespace {

void describe_rank(prometheus::Registry& registry, const std::string& worker, const RunningRank& rank) {
  const prometheus::Labels labels{{"job_id", rank.id.job_id()},
                                  {"task", rank.id.task()},
                                  {"rank", std::to_string(rank.id.rank())},
                                  {"worker", worker}};
  const auto set = [&](const char* name, const char* help, double value) {
    gauges(registry, name, help).Add(labels).Set(value);
  };
  const auto& [pulse, progress_at, holdout_loss] = rank.readings;
  if (holdout_loss) {
    gauges(registry, "sla2_task_holdout_loss", "The held-out loss, as last measured in this attempt.")
        .Add({{"job_id", rank.id.job_id()}, {"task", rank.id.task()}})
        .Set(*holdout_loss);
  }
  if (progress_at) {
    set("sla2_rank_progress_timestamp_seconds", "When the rank last finished a unit of work, or else started.",
        to_seconds(progress_at->time_since_epoch()));
  }
  if (!pulse) return;
  set("sla2_rank_memory_bytes", "The rank's resident memory.", pulse->memory_bytes());
  if (pulse->has_gpu_memory_bytes()) {
    set("sla2_rank_gpu_memory_bytes", "What LibTorch has reserved on the rank's GPU.", pulse->gpu_memory_bytes());
  }
  if (pulse->has_compute_seconds()) {
    set("sla2_rank_step_compute_seconds", "The rank's time in its latest step, without its waits for its peers.",
        pulse->compute_seconds());
  }
}

}  // namespace

void RankReadings::take(const v1::Event& event, Time now) {
  if (event.has_pulse()) pulse = event.pulse();
  if (event.step().has_holdout_loss()) holdout_loss = event.step().holdout_loss();
  if (event.has_progress() || !progress_at) progress_at = now;
}

Metrics::Metrics()
    : registry_(std::make_shared<prometheus::Registry>()),
      ended_(counters(*registry_, "sla2_worker_ranks_ended_total", "Ranks that ended on this worker, by outcome.")),
      failed_heartbeats_(
          counters(*registry_, "sla2_worker_heartbeat_failures_total", "Heartbeats that got no orders back.").Add({})) {
  // A counter that first appears at 1 hides that increase from rate().
  const google::protobuf::EnumDescriptor& outcomes = *v1::Outcome_descriptor();
  for (int index = 0; index < outcomes.value_count(); ++index) {
    const auto& outcome = *outcomes.value(index);
    if (outcome.number() == v1::OUTCOME_UNSPECIFIED || outcome.number() == v1::OUTCOME_LOST) continue;
    ended_.Add({{"outcome", short_name(outcome)}});
  }
}

void Metrics::count_ended(v1::Outcome outcome) { ended_.Add({{"outcome", short_name(outcome)}}).Increment(); }

void describe_worker(prometheus::Registry& registry, const WorkerState& worker) {
  for (const RunningRank& rank : worker.ranks) describe_rank(registry, worker.name, rank);
  auto& slots = gauges(registry, "sla2_worker_slots", "This worker's slots, by state.");
  slots.Add({{"state", "busy"}}).Set(worker.ranks.size());
  slots.Add({{"state", "free"}}).Set(worker.slots - std::ssize(worker.ranks));
  gauges(registry, "sla2_worker_connected", "1 if the coordinator answered the last heartbeat.")
      .Add({{"worker", worker.name}})
      .Set(worker.connected ? 1 : 0);
}

}  // namespace sla2::agent
