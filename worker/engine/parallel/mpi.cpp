#include "worker/engine/parallel/mpi.h"

#include <ATen/ATen.h>
#include <c10/core/thread_pool.h>
#include <mpi.h>

#include <array>
#include <future>
#include <thread>

#include "worker/engine/device/peer_waits.h"
#include "worker/engine/parallel/host_addresses.h"

namespace sla2::parallel {

/// Makes every MPI call on one thread, in order. MPI moves data only inside a call, so this is what lets a collective
/// go on while the rank computes.
class MpiSession::Caller {
 public:
  Wait start(std::function<int()> call) {
    const auto task = std::make_shared<std::packaged_task<int()>>(std::move(call));
    thread_.run([task] { (*task)(); });
    return [result = task->get_future().share()] {
      device::wait_for_peers(at::kCPU, [&] { result.wait(); });
      if (result.get() == MPI_SUCCESS) return;
      std::array<char, MPI_MAX_ERROR_STRING> text{};
      int length = 0;
      MPI_Error_string(result.get(), text.data(), &length);
      throw std::runtime_error(std::string("MPI failed: ") + text.data());
    };
  }

  void call(std::function<int()> call) { start(std::move(call))(); }

 private:
  c10::ThreadPool thread_{1};
};

namespace {

// Tensors up to this size are votes and tallies, for which a rank may wait hours.
constexpr int64_t kSmall = 64;

int count_of(int64_t elements) {
  TORCH_CHECK(elements <= std::numeric_limits<int>::max(), "MPI cannot move ", elements, " numbers at once");
  return static_cast<int>(elements);
}

MPI_Datatype type_of(const at::Tensor& tensor) {
  switch (tensor.scalar_type()) {
    case at::kFloat:
      return MPI_FLOAT;
    case at::kDouble:
      return MPI_DOUBLE;
    case at::kLong:
      return MPI_INT64_T;
    case at::kByte:
      return MPI_UINT8_T;
    case at::kChar:
      return MPI_INT8_T;
    case at::kBFloat16:
      return MPI_UINT16_T;
    default:
      TORCH_CHECK_TYPE(false, "MPI cannot move ", tensor.scalar_type());
  }
}

MPI_Datatype summable_type_of(const at::Tensor& tensor) {
  TORCH_CHECK_TYPE(tensor.scalar_type() != at::kBFloat16, "MPI cannot add bfloat16");
  return type_of(tensor);
}

// A blocking call would spin, and take a core from the rank that is being waited for.
int doze_until_done(MPI_Request& request) {
  constexpr std::chrono::microseconds kLongestNap{2000};
  for (std::chrono::microseconds nap{1};; nap = std::min(nap * 2, kLongestNap)) {
    int done = 0;
    if (const int error = MPI_Test(&request, &done, MPI_STATUS_IGNORE); error != MPI_SUCCESS || done != 0) return error;
    std::this_thread::sleep_for(nap);
  }
}

struct Runs {
  explicit Runs(const std::vector<int64_t>& lengths) {
    int64_t start = 0;
    for (const int64_t length : lengths) {
      counts.push_back(count_of(length));
      starts.push_back(count_of(start));
      start += length;
    }
  }

  std::vector<int> counts;
  std::vector<int> starts;
};

class MpiCommunicator final : public Communicator {
 public:
  MpiCommunicator(std::shared_ptr<MpiSession::Caller> caller, MPI_Comm group, Rendezvous of_gpus)
      : caller_(std::move(caller)), group_(group), of_gpus_(std::move(of_gpus)) {
    caller_->call([&] { return MPI_Comm_rank(group_, &rank_); });
    caller_->call([&] { return MPI_Comm_size(group_, &size_); });
  }

  int rank() const override { return rank_; }
  int size() const override { return size_; }

  Wait start_all_reduce(at::Tensor tensor) override {
    if (!tensor.is_cpu()) return gpus().start_all_reduce(tensor);
    return caller_->start([tensor, group = group_] {
      const int count = count_of(tensor.numel());
      MPI_Datatype type = summable_type_of(tensor);
      if (count > kSmall) return MPI_Allreduce(MPI_IN_PLACE, tensor.data_ptr(), count, type, MPI_SUM, group);
      MPI_Request request{};
      const int error = MPI_Iallreduce(MPI_IN_PLACE, tensor.data_ptr(), count, type, MPI_SUM, group, &request);
      return error != MPI_SUCCESS ? error : doze_until_done(request);
    });
  }

  Wait start_broadcast(at::Tensor tensor) override {
    if (!tensor.is_cpu()) return gpus().start_broadcast(tensor);
    return caller_->start([tensor, group = group_] {
      MPI_Request request{};
      const int error = MPI_Ibcast(tensor.data_ptr(), count_of(tensor.numel()), type_of(tensor), 0, group, &request);
      return error != MPI_SUCCESS ? error : doze_until_done(request);
    });
  }

  Wait start_all_gather(at::Tensor whole, at::Tensor part) override {
    if (!part.is_cpu()) return gpus().start_all_gather(whole, part);
    return caller_->start([whole, part, group = group_] {
      const int count = count_of(part.numel());
      return MPI_Allgather(part.data_ptr(), count, type_of(part), whole.data_ptr(), count, type_of(part), group);
    });
  }

  Wait start_reduce_scatter(at::Tensor part, at::Tensor whole) override {
    if (!part.is_cpu()) return gpus().start_reduce_scatter(part, whole);
    return caller_->start([whole, part, group = group_] {
      return MPI_Reduce_scatter_block(whole.data_ptr(), part.data_ptr(), count_of(part.numel()), summable_type_of(part),
                                      MPI_SUM, group);
    });
  }

  Wait start_all_to_all(at::Tensor received, std::vector<int64_t> received_counts, at::Tensor sent,
                        std::vector<int64_t> sent_counts) override {
    if (!sent.is_cpu()) return gpus().start_all_to_all(received, received_counts, sent, sent_counts);
    return caller_->start([received, sent, in = Runs(received_counts), out = Runs(sent_counts), group = group_] {
      return MPI_Alltoallv(sent.data_ptr(), out.counts.data(), out.starts.data(), type_of(sent), received.data_ptr(),
                           in.counts.data(), in.starts.data(), type_of(sent), group);
    });
  }

 private:
  std::unique_ptr<Communicator> make_group(int number, int place, int /*size*/) override {
    MPI_Comm group{};
    caller_->call([&] { return MPI_Comm_split(group_, number, place, &group); });
    return std::make_unique<MpiCommunicator>(caller_, group, of_gpus_);
  }

  static constexpr size_t kLongestAddress = 300;

  std::string broadcast_text(const std::string& text) {
    const at::Tensor bytes = at::zeros({kLongestAddress + 1}, at::kByte);
    text.copy(static_cast<char*>(bytes.data_ptr()), kLongestAddress);
    broadcast(bytes);
    return static_cast<const char*>(bytes.const_data_ptr());
  }

  Communicator& gpus() {
    if (gpus_) return *gpus_;
    Rendezvous rendezvous = of_gpus_;
    rendezvous.rank = rank_;
    rendezvous.size = size_;
    rendezvous.announce = [&](const std::string& address) { broadcast_text(address); };
    rendezvous.await = [&] { return broadcast_text(""); };
    gpus_ = connect_c10d(rendezvous);
    return *gpus_;
  }

  std::shared_ptr<MpiSession::Caller> caller_;
  MPI_Comm group_;
  Rendezvous of_gpus_;
  int rank_ = 0;
  int size_ = 1;
  std::unique_ptr<Communicator> gpus_;
};

}  // namespace

bool started_by_mpi() {
  return std::ranges::any_of(std::array{"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"},
                             [](const char* variable) { return std::getenv(variable) != nullptr; });
}

MpiSession::MpiSession() : caller_(std::make_shared<Caller>()) {
  int provided = 0;
  MPI_Comm machine{};
  caller_->call([&] { return MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided); });
  caller_->call([] { return MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN); });
  caller_->call([&] { return MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &machine); });
  caller_->call([&] { return MPI_Comm_rank(MPI_COMM_WORLD, &rank_); });
  caller_->call([&] { return MPI_Comm_size(MPI_COMM_WORLD, &size_); });
  caller_->call([&] { return MPI_Comm_rank(machine, &local_rank_); });
  caller_->call([&] { return MPI_Comm_size(machine, &local_size_); });
}

std::unique_ptr<Communicator> MpiSession::connect(at::Device device, std::chrono::seconds gpu_timeout) const {
  const std::string host = device.is_cpu() || size_ == local_size_ ? "127.0.0.1" : outward_address();
  return std::make_unique<MpiCommunicator>(caller_, MPI_COMM_WORLD,
                                           Rendezvous{.host = host, .device = device, .gpu_timeout = gpu_timeout});
}

void MpiSession::barrier() const {
  caller_->call([] { return MPI_Barrier(MPI_COMM_WORLD); });
}

void MpiSession::finish() const { caller_->call(MPI_Finalize); }

}  // namespace sla2::parallel
