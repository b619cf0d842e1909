#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace sla2::bench {

struct StepOptions {
  int64_t dim = 256;
  int64_t heads = 2;
  int64_t layers = 2;
  int64_t ffn_dim = 1024;
  std::string grid = "9x30x40";
  double sparsity = 0.97;
  /// Of full, composed and tuned.
  std::vector<std::string> attention = {"full", "composed", "tuned"};
  std::string precision = "auto";
  bool recompute = false;
  int64_t lora_rank = 0;
  int repeats = 3;
  bool json = false;
};

/// Times a training step of a random model with each kind of attention, and gives a table or JSON.
/// Nothing in this process may have used LibTorch yet, since each kind runs in a fork of it.
std::string time_steps(const StepOptions& options);

}  // namespace sla2::bench
