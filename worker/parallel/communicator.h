#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <memory>
#include <string>

namespace sla2::parallel {

/// The ranks of one attempt. All of them must make the same calls in the same order. A call throws if a peer is lost.
class Communicator {
 public:
  virtual ~Communicator() = default;

  virtual int rank() const = 0;
  virtual int size() const = 0;

  /// Replaces the tensor with its sum over the ranks, the same to the bit on each.
  virtual void all_reduce(at::Tensor& tensor) = 0;
  /// Replaces the tensor with rank 0's.
  virtual void broadcast(at::Tensor& tensor) = 0;

  /// Runs `decide` on rank 0 alone, and gives every rank its answer.
  int64_t agree(const std::function<int64_t()>& decide);
};

/// A gang of one.
std::unique_ptr<Communicator> single_rank();

/// How the ranks of a gang find each other.
struct Rendezvous {
  int rank = 0;
  int size = 1;
  /// The address at which the others reach this rank. Nothing listens on any other.
  std::string host;
  /// Called on rank 0, with the text that the others need.
  std::function<void(const std::string&)> announce;
  /// Called on the other ranks; waits for that text.
  std::function<std::string()> await;
};

/// Joins a gang over c10d's Gloo back end.
std::unique_ptr<Communicator> connect_gloo(const Rendezvous& rendezvous);

}  // namespace sla2::parallel
