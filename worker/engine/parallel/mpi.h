#pragma once

#include <memory>

#include "worker/engine/parallel/communicator.h"

namespace sla2::parallel {

/// Whether mpirun or srun started this process.
bool started_by_mpi();

/// MPI, from its start to its end. A process has one.
class MpiSession {
 public:
  MpiSession();

  /// These need nothing of LibTorch, and so may come before the choice of a device.
  int rank() const { return rank_; }
  int size() const { return size_; }
  void barrier() const;

  /// This process's place among those on its machine.
  int local_rank() const { return local_rank_; }
  int local_size() const { return local_size_; }

  /// All processes. MPI moves tensors on the CPU; for those on a GPU, it starts NCCL.
  std::unique_ptr<Communicator> connect(at::Device device,
                                        std::chrono::seconds gpu_timeout = Rendezvous().gpu_timeout) const;

  /// For a clean end alone, since it waits for the others. A process that exits without it has the launcher end them.
  void finish() const;

  class Caller;

 private:
  std::shared_ptr<Caller> caller_;
  int rank_ = 0;
  int size_ = 1;
  int local_rank_ = 0;
  int local_size_ = 1;
};

}  // namespace sla2::parallel
