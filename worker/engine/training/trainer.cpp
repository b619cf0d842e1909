#include "worker/engine/training/trainer.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "worker/engine/device/gpu.h"
#include "worker/engine/device/peer_waits.h"

namespace sla2::training {

double rate_factor(const v1::Training& settings, int64_t step) {
  const int64_t warmup = settings.warmup_steps();
  if (step <= warmup) return static_cast<double>(step) / static_cast<double>(warmup);
  const double gone = static_cast<double>(step - 1 - warmup) / static_cast<double>(settings.steps() - warmup);
  if (settings.schedule() == v1::SCHEDULE_LINEAR) return 1 - gone;
  return settings.schedule() == v1::SCHEDULE_COSINE ? (1 + std::cos(std::numbers::pi * gone)) / 2 : 1;
}

Trainer::Trainer(Trainee& trainee, Objective& objective, v1::Training settings, Prefetcher::Source samples, Hooks hooks)
    : trainee_(trainee),
      objective_(objective),
      settings_(std::move(settings)),
      hooks_(std::move(hooks)),
      groups_(trainee.ranks().size() / trainee.group().size()),
      own_group_(trainee.ranks().rank() / trainee.group().size()),
      prefetcher_(std::move(samples), trainee.device()) {}

std::optional<v1::Step> Trainer::take_step(int64_t step) {
  v1::Step result;
  const std::optional<at::Tensor> losses = accumulate(step, *result.mutable_phases());
  if (!losses) return std::nullopt;
  objective_.finish_step();

  Stopwatch watch;
  const auto loss = losses->mean().item<double>();
  std::vector<double> norms(learners_.size());
  std::ranges::transform(learners_, norms.begin(), &Trainee::gradient_norm);
  const double norm =
      std::accumulate(norms.begin(), norms.end(), 0.0, [](double a, double b) { return std::hypot(a, b); });
  const double factor = rate_factor(settings_, step);
  result.set_learning_rate(settings_.learning_rate() * factor);
  if (std::isfinite(loss) && std::isfinite(norm)) {
    const double most = settings_.max_grad_norm();
    for (size_t index = 0; index < learners_.size(); ++index)
      learners_[index]->update(most > 0 && norms[index] > most ? most / norms[index] : 1, factor);
    result.set_loss(loss);
    result.set_grad_norm(norm);
  } else {
    tell_of_skipping(step, *losses);
  }
  result.mutable_phases()->set_update(lap(watch));
  return result;
}

std::optional<at::Tensor> Trainer::accumulate(int64_t step, v1::Phases& phases) {
  const int64_t batch = settings_.batch();
  Stopwatch watch;
  const double waited = device::seconds_waited();
  const Learners learn = objective_.begin_step(step);
  learners_.clear();
  if (learn.student) learners_.push_back(&trainee_);
  if (learn.critic) learners_.push_back(trainee_.critic());
  for (Trainee* learner : learners_) learner->zero_gradients();
  // The last entry counts the ranks that were asked to stop. The signal may reach each at another time.
  const at::Tensor tally = at::zeros({batch + 1}, at::kDouble);
  // The groups take a sample each, round by round. One with none left, or on its way out, still serves the others.
  for (int64_t first = 0; first < batch; first += groups_) {
    const int64_t sample = first + own_group_;
    std::optional<NoisedClip> clip;
    if (!trainee_.group().any(hooks_.wants_stop()) && sample < batch) {
      const bool has_more = sample + groups_ < batch;
      clip = prefetcher_.take(position(step, sample),
                              has_more ? position(step, sample + groups_) : position(step + 1, own_group_));
    }
    phases.set_data(phases.data() + lap(watch));
    Loss loss = objective_.loss(clip ? &*clip : nullptr);
    const at::Tensor value = clip ? loss.value.detach() : at::Tensor();
    phases.set_forward(phases.forward() + lap(watch));
    backward(std::move(loss), first + groups_ >= batch);
    // Each rank of a group has the whole loss.
    if (clip && trainee_.group().rank() == 0) tally[sample].copy_(value);
    phases.set_backward(phases.backward() + lap(watch));
  }
  hooks_.on_computed(phases.data() + phases.forward() + phases.backward() - (device::seconds_waited() - waited));

  tally[-1].fill_(hooks_.wants_stop() ? 1 : 0);
  for (Trainee* learner : learners_) learner->finish_gradients();
  trainee_.ranks().all_reduce(tally);
  phases.set_reduce(lap(watch));
  return tally[-1].item<double>() > 0 ? std::nullopt : std::optional(tally.slice(0, 0, -1));
}

void Trainer::backward(Loss loss, bool last) const {
  if (loss.value.defined()) loss.value.backward(at::full_like(loss.value, 1.0 / settings_.batch()));
  std::erase_if(loss.passes, [](const Pass& pass) { return pass.network() == nullptr; });
  for (; !loss.passes.empty(); loss.passes.pop_back()) {
    Network& network = *loss.passes.back().network();
    const bool is_its_last = last && std::ranges::count(loss.passes, &network, &Pass::network) == 1;
    network.backward(std::move(loss.passes.back()), is_its_last);
  }
}

double Trainer::mean_loss(int64_t count, const Prefetcher::Source& samples) {
  const c10::NoGradGuard no_grad;
  const at::Tensor sum = at::zeros({1}, at::kDouble);
  for (int64_t index = own_group_; index - own_group_ < count; index += groups_) {
    std::optional<NoisedClip> clip;
    if (index < count) clip = samples(index).to(trainee_.device());
    const Loss loss = objective_.loss(clip ? &*clip : nullptr);
    if (clip && trainee_.group().rank() == 0) sum.add_(loss.value.cpu());
  }
  trainee_.ranks().all_reduce(sum);
  return sum.item<double>() / static_cast<double>(count);
}

void Trainer::tell_of_skipping(int64_t step, const at::Tensor& losses) const {
  const bool only_gradient = losses.isfinite().all().item<bool>();
  std::vector<int64_t> positions;
  for (int64_t sample = 0; sample < settings_.batch(); ++sample) {
    if (only_gradient || !std::isfinite(losses[sample].item<double>())) positions.push_back(position(step, sample));
  }
  hooks_.on_skipped(step, positions, only_gradient ? "gradient" : "loss");
}

double Trainer::lap(Stopwatch& watch) const {
  device::synchronize(trainee_.device());
  return watch.lap();
}

}  // namespace sla2::training
