#include "tests/worker/engine/device/strict/nccl.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>

#include <future>
#include <set>

#include "tests/worker/engine/device/strict/counts.h"
#include "tests/worker/engine/device/strict/memory.h"
#include "tests/worker/engine/device/strict/streams.h"

namespace sla2::strict {
namespace {

using Work = c10::intrusive_ptr<c10d::Work>;

// What all communicators of the process share.
struct Process {
  std::mutex mutex;
  /// By its GPU, the collectives in which each peer has taken part.
  std::map<int, int64_t> calls_with;
  std::multiset<const void*> in_flight;
};

Process& process = *new Process;

int machine_of(int gpu) {
  const char* given = std::getenv("SLA2_STRICT_MACHINE_GPUS");
  return gpu / (given != nullptr ? std::stoi(given) : 8);
}

bool is_order_implicit() {
  const char* setting = std::getenv("NCCL_LAUNCH_ORDER_IMPLICIT");
  return setting != nullptr && std::string_view(setting) == "1";
}

struct Collective {
  std::string name;
  at::Tensor output;
  at::Tensor input;
  /// The numbers for each rank and from each. All are alike but in an all-to-all.
  std::vector<int64_t> sent;
  std::vector<int64_t> received;
  /// On the host's copies.
  std::function<Work(at::Tensor& output, at::Tensor& input)> move;
};

// The output is NaN until the wait, and until then any use of it is a fault.
class Pending final : public c10d::Work {
 public:
  Pending(const void* owner, Collective call, Clock end, std::shared_future<at::Tensor> result)
      : owner_(owner), call_(std::move(call)), end_(std::move(end)), result_(std::move(result)) {
    on_host(call_.output).view(-1).view(at::kByte).fill_(0xFF);
  }

  bool wait(std::chrono::milliseconds /*timeout*/) override {
    if (!call_.output.defined()) return true;
    wait_for(current_stream(call_.output.device()), end_);
    {
      const std::scoped_lock lock(process.mutex);
      process.in_flight.erase(process.in_flight.find(owner_));
    }
    const Collective call = std::exchange(call_, {});
    on_host(call.output).view(-1).copy_(result_.get());
    return true;
  }

 private:
  const void* owner_;
  /// Keeps the tensors, as LibTorch does.
  Collective call_;
  Clock end_;
  std::shared_future<at::Tensor> result_;
};

class CheckingNccl final : public c10d::Backend {
 public:
  explicit CheckingNccl(const device::NcclRequest& request)
      : Backend(request.rank, request.size), gpu_(request.device), stream_(new_stream(gpu_)) {
    auto options = c10d::ProcessGroupGloo::Options::create(std::chrono::minutes(5));
    options->devices.push_back(c10d::ProcessGroupGloo::createDeviceForHostname("127.0.0.1"));
    gloo_ = c10::make_intrusive<c10d::ProcessGroupGloo>(request.store, rank_, size_, options);
    for (const std::string& gpu : exchange(std::to_string(gpu_.index()))) gpus_.push_back(std::stoi(gpu));
    TORCH_CHECK(std::ranges::count(gpus_, gpu_.index()) == 1, "Duplicate GPU detected");
    gloo_->setTimeout(request.timeout);
  }

  Work allreduce(std::vector<at::Tensor>& tensors, const c10d::AllreduceOptions& /*options*/) override {
    count_ring(2 * tensors.at(0).nbytes() * (size_ - 1) / size_);
    return start(alike("all-reduce", tensors[0], tensors[0], [this](at::Tensor& output, at::Tensor& input) {
      std::vector both{output = input};
      return gloo_->allreduce(both);
    }));
  }

  Work broadcast(std::vector<at::Tensor>& tensors, const c10d::BroadcastOptions& /*options*/) override {
    if (rank_ + 1 < size_) count_ring(tensors.at(0).nbytes());
    return start(alike("broadcast", tensors[0], tensors[0], [this](at::Tensor& output, at::Tensor& input) {
      std::vector both{output = input};
      return gloo_->broadcast(both);
    }));
  }

  Work all_gather_single(at::Tensor& whole, at::Tensor& part, const c10d::AllgatherOptions& /*options*/) override {
    TORCH_CHECK(whole.numel() == part.numel() * size_, "an all-gather's output has the wrong size");
    count_ring(part.nbytes() * (size_ - 1));
    return start(alike("all-gather", whole, part, [this](at::Tensor& output, at::Tensor& input) {
      return gloo_->all_gather_single(output, input);
    }));
  }

  Work reduce_scatter_single(at::Tensor& part, at::Tensor& whole,
                             const c10d::ReduceScatterOptions& /*options*/) override {
    TORCH_CHECK(whole.numel() == part.numel() * size_, "a reduce-scatter's input has the wrong size");
    count_ring(part.nbytes() * (size_ - 1));
    return start(alike("reduce-scatter", part, whole, [this](at::Tensor& output, at::Tensor& input) {
      return gloo_->reduce_scatter_single(output, input);
    }));
  }

  Work all_to_all_single(at::Tensor& received, at::Tensor& sent, std::vector<int64_t>& received_counts,
                         std::vector<int64_t>& sent_counts, const c10d::AllToAllOptions& /*options*/) override {
    for (int peer = 0; peer < size_; ++peer) count_sent(peer, sent_counts.at(peer) * sent.itemsize());
    return start({"all-to-all", received, sent, sent_counts, received_counts,
                  [this, received_counts, sent_counts](at::Tensor& output, at::Tensor& input) mutable {
                    return gloo_->all_to_all_single(output, input, received_counts, sent_counts);
                  }});
  }

 private:
  Collective alike(const char* name, const at::Tensor& output, const at::Tensor& input,
                   decltype(Collective::move) move) const {
    const std::vector counts(size_, input.numel());
    return {name, output, input, counts, counts, std::move(move)};
  }

  void count_sent(int peer, size_t bytes) const {
    if (peer == rank_) return;
    const bool is_near = machine_of(gpus_[peer]) == machine_of(gpu_.index());
    count(is_near ? "bytes_within_machine" : "bytes_between_machines", static_cast<int64_t>(bytes));
  }

  void count_ring(size_t bytes) const { count_sent((rank_ + 1) % size_, bytes); }

  void check(const Collective& call) const {
    for (const at::Tensor& tensor : {call.output, call.input}) {
      TORCH_CHECK(tensor.device() == gpu_, "the ", call.name, " has a tensor on ", tensor.device(),
                  ", but this rank's device is ", gpu_);
      TORCH_CHECK(tensor.is_contiguous(), "the ", call.name, " has a tensor that is not contiguous");
      const at::ScalarType type = tensor.scalar_type();
      TORCH_CHECK(type == call.input.scalar_type(), "the ", call.name, " has tensors of two types");
      TORCH_CHECK(type != at::kShort && !c10::isComplexType(type), "NCCL has no type for ", type);
    }
  }

  Work start(const Collective& call) {
    check(call);
    // For each peer: what this rank sends it, and what it expects of it.
    std::vector<std::string> told;
    std::vector<std::string> expected;
    {
      const std::scoped_lock lock(process.mutex);
      TORCH_CHECK(is_order_implicit() || process.in_flight.count(this) == process.in_flight.size(),
                  "two communicators are in flight, which is unsafe without NCCL_LAUNCH_ORDER_IMPLICIT=1");
      process.in_flight.insert(this);
      for (int peer = 0; peer < size_; ++peer) {
        const std::string start = fmt::format("call {}, the {} of {} ", ++process.calls_with[gpus_[peer]], call.name,
                                              c10::toString(call.input.scalar_type()));
        told.push_back(start + std::to_string(call.sent[peer]));
        expected.push_back(start + std::to_string(call.received.at(peer)));
      }
    }
    wait_for(stream_, clock_of(current_stream(gpu_)));
    note_use(call.input, stream_, /*writes=*/false, "the " + call.name);
    note_use(call.output, stream_, /*writes=*/true, "the " + call.name);
    count_launch(call.name);

    const auto run = [this, told, expected, move = call.move, before = last_,
                      input = on_host(call.input).flatten().clone(),
                      output = at::empty({call.output.numel()}, call.output.dtype())]() mutable {
      if (before.valid()) before.wait();
      before = {};
      const std::vector<std::string> heard = or_end_process([&] { return exchange(told); });
      for (int peer = 0; peer < size_; ++peer) {
        TORCH_CHECK(heard[peer] == expected[peer], "calls differ between ranks: rank ", rank_, " expects ",
                    expected[peer], ", and rank ", peer, " makes ", heard[peer]);
      }
      or_end_process([&] { return move(output, input)->wait(); });
      return output;
    };
    std::packaged_task<at::Tensor()> task(run);
    last_ = task.get_future().share();
    std::thread(std::move(task)).detach();
    return c10::make_intrusive<Pending>(this, call, clock_of(stream_), last_);
  }

  // LibTorch's watchdog throws a timeout or a lost peer on a thread where nothing catches it.
  template <class Function>
  static auto or_end_process(const Function& function) -> decltype(function()) {
    try {
      return function();
    } catch (const std::exception& error) {
      std::thread([&] { throw std::runtime_error(std::string("NCCL's watchdog: ") + error.what()); }).join();
      throw;
    }
  }

  std::vector<std::string> exchange(const std::string& to_all) const { return exchange(std::vector(size_, to_all)); }

  std::vector<std::string> exchange(const std::vector<std::string>& to_each) const {
    constexpr int64_t kLongest = 127;
    at::Tensor sent = at::zeros({size_, kLongest + 1}, at::kByte);
    at::Tensor received = at::empty_like(sent);
    for (int peer = 0; peer < size_; ++peer) to_each[peer].copy(static_cast<char*>(sent[peer].data_ptr()), kLongest);
    std::vector<int64_t> equal_shares;
    gloo_->all_to_all_single(received, sent, equal_shares, equal_shares)->wait();
    std::vector<std::string> texts(size_);
    for (int peer = 0; peer < size_; ++peer) texts[peer] = static_cast<const char*>(received[peer].const_data_ptr());
    return texts;
  }

  c10::Device gpu_;
  c10::Stream stream_;
  c10::intrusive_ptr<c10d::Backend> gloo_;
  /// Each rank's.
  std::vector<int> gpus_;
  std::shared_future<at::Tensor> last_;
};

}  // namespace

c10::intrusive_ptr<c10d::Backend> make_checking_nccl(const device::NcclRequest& request) {
  return c10::make_intrusive<CheckingNccl>(request);
}

}  // namespace sla2::strict
