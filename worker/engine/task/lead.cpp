#include "worker/engine/task/lead.h"

#include "base/error.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

// The leader's other orders are the numbers of models to open.
constexpr int64_t kPass = -1;
constexpr int64_t kEnd = -2;
constexpr int64_t kStop = -3;

// What all ranks do together.
class Passes {
 public:
  Passes(const Context& context, const OpenModel& open) : ranks_(context.ranks), device_(context.device), open_(open) {}

  int64_t order(int64_t leaders) const {
    return ranks_.agree([&] { return leaders; });
  }

  void open(int64_t which) {
    current_.reset();
    on_every_rank(ranks_, [&] { current_ = open_(which); });
  }

  at::Tensor pass(const model::Conditions& leaders) const {
    model::Conditions input{shared(leaders.latents), shared(leaders.timesteps), shared(leaders.text)};
    if (order(leaders.mixtures.defined() ? 1 : 0) != 0) input.mixtures = shared(leaders.mixtures);
    if (order(leaders.picture.defined() ? 1 : 0) != 0) input.picture = shared(leaders.picture);
    return current_.value().velocity(input);
  }

 private:
  at::Tensor shared(const at::Tensor& leaders) const {
    const at::TensorOptions options = at::device(device_).dtype(at::kFloat);
    std::vector<int64_t> sizes = leaders.defined() ? leaders.sizes().vec() : std::vector<int64_t>();
    sizes.resize(order(std::ssize(sizes)));
    ranks_.broadcast(at::from_blob(sizes.data(), {std::ssize(sizes)}, at::kLong));
    at::Tensor tensor = at::empty(sizes, options);
    if (leaders.defined()) tensor.copy_(leaders);
    ranks_.broadcast(tensor);
    return tensor;
  }

  parallel::Communicator& ranks_;
  at::Device device_;
  const OpenModel& open_;
  std::optional<model::Denoiser> current_;
};

void follow(const Context& context, Passes& passes) {
  for (int64_t order = passes.order(0); order != kEnd; order = passes.order(0)) {
    if (order == kStop) throw Stopped();
    order == kPass ? static_cast<void>(passes.pass({})) : passes.open(order);
  }
  on_every_rank(context.ranks, [] {});
}

}  // namespace

void lead(const Context& context, const OpenModel& open_on_each_rank,
          const std::function<void(const Context& alone, const OpenModel& open)>& work) {
  if (context.ranks.size() == 1) return work(context, open_on_each_rank);
  Passes passes(context, open_on_each_rank);
  if (!context.is_leader()) return follow(context, passes);

  const Context alone{context,        context.whole_job, context.task,   context.ranks.split(1),
                      context.fence,  context.journal,   context.result, context.supervisor,
                      context.device, context.type,      context.storage};
  // While the others take part in something, they hear no order.
  bool are_listening = true;
  const auto together = [&](int64_t order, const std::function<void()>& act) {
    are_listening = false;
    passes.order(order);
    act();
    are_listening = true;
  };
  const auto velocity = [&](const model::Conditions& input) {
    at::Tensor prediction;
    together(kPass, [&] { prediction = passes.pass(input); });
    return prediction;
  };
  std::exception_ptr failure;
  try {
    work(alone, [&](int64_t which) {
      together(which, [&] { passes.open(which); });
      return model::Denoiser{context.device, velocity};
    });
  } catch (const Stopped&) {
    passes.order(kStop);
    throw;
  } catch (const std::exception&) {
    if (!are_listening) throw;
    failure = std::current_exception();
  }
  passes.order(kEnd);
  on_every_rank(context.ranks, [&] {
    if (failure) std::rethrow_exception(failure);
  });
}

}  // namespace sla2::engine
