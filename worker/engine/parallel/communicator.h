#pragma once

#include <ATen/core/Tensor.h>

#include <chrono>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

namespace sla2::parallel {

/// Waits for a collective that has been started, whose tensors must be left alone until then. On a GPU it is the
/// current stream that waits.
using Wait = std::function<void()>;

/// The ranks of one attempt. All of them must make the same calls in the same order. A call throws if a peer is lost.
/// Tensors are contiguous, and on the CPU or on the gang's device. Sums are the same to the bit on each rank.
class Communicator {
 public:
  virtual ~Communicator() = default;

  virtual int rank() const = 0;
  virtual int size() const = 0;

  /// Replaces the tensor with its sum over the ranks.
  [[nodiscard]] virtual Wait start_all_reduce(at::Tensor tensor) = 0;
  /// Replaces the tensor with rank 0's.
  [[nodiscard]] virtual Wait start_broadcast(at::Tensor tensor) = 0;
  /// Fills `whole` with each rank's `part` in turn.
  [[nodiscard]] virtual Wait start_all_gather(at::Tensor whole, at::Tensor part) = 0;
  /// Fills `part` with this rank's equal share of the sum of all ranks' `whole`.
  [[nodiscard]] virtual Wait start_reduce_scatter(at::Tensor part, at::Tensor whole) = 0;
  /// Sends each rank its run of `sent`, and fills `received` with a run from each. Both are flat.
  [[nodiscard]] virtual Wait start_all_to_all(at::Tensor received, std::vector<int64_t> received_counts,
                                              at::Tensor sent, std::vector<int64_t> sent_counts) = 0;

  /// Cuts the ranks into groups of `group_size`, whose members are `stride` apart, and gives this rank's. The product
  /// of the two divides size(). A group lasts as long as this one, so that a failure is reported before any connection
  /// closes and a peer takes the blame; asking again gives the same one.
  Communicator& split(int group_size, int stride = 1);

  void all_reduce(const at::Tensor& tensor) { start_all_reduce(tensor)(); }
  void broadcast(const at::Tensor& tensor) { start_broadcast(tensor)(); }
  /// Runs `decide` on rank 0 alone, and gives every rank its answer.
  int64_t agree(const std::function<int64_t()>& decide);
  /// Whether it holds on some rank.
  bool any(bool holds);
  /// Gives each rank every rank's bytes, in order.
  std::vector<std::string> exchange(const std::string& own);
  void barrier() { any(false); }

 private:
  /// Joins the group of that `number`, as the rank `place` of `size`.
  virtual std::unique_ptr<Communicator> make_group(int number, int place, int size) = 0;

  std::map<std::pair<int, int>, std::unique_ptr<Communicator>> groups_;
};

/// A gang of one.
std::unique_ptr<Communicator> single_rank();

/// How the ranks of a gang find each other.
struct Rendezvous {
  int rank = 0;
  int size = 1;
  /// The address at which the others reach this rank. Neither the rendezvous nor Gloo listens on any other.
  std::string host;
  /// Called on rank 0, with the text that the others need.
  std::function<void(const std::string&)> announce;
  /// Called on the other ranks; waits for that text.
  std::function<std::string()> await;
  /// Where this rank computes.
  at::Device device = at::kCPU;
  /// A collective on GPUs that takes longer ends the process.
  std::chrono::seconds gpu_timeout = std::chrono::minutes(30);
};

/// Joins a gang over c10d: Gloo moves tensors on the CPU, and NCCL those on GPUs. Each connects at its first use.
std::unique_ptr<Communicator> connect_c10d(const Rendezvous& rendezvous);

}  // namespace sla2::parallel
