#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "kernels/quantization.h"

namespace sla2::bench {

struct AttentionOptions {
  std::vector<int64_t> tokens = {32'760, 75'600};
  std::vector<double> sparsities = {0.85, 0.90, 0.95, 0.97};
  int64_t heads = 1;
  int64_t dim = 128;
  std::string dtype = "float32";
  int repeats = 3;
  bool dense = true;
  bool backward = true;
};

/// In seconds.
struct Time {
  double forward = 0;
  std::optional<double> with_backward;
};

/// In seconds: the steps of the fastest forward pass, and the fastest backward pass.
struct Phases {
  double route = 0;
  double smooth = 0;
  double sparse = 0;  ///< quantizing included
  double mix = 0;     ///< the linear branch included
  std::optional<double> backward;

  double forward() const { return route + smooth + sparse + mix; }
  Time time() const { return {forward(), backward ? std::optional(forward() + *backward) : std::nullopt}; }
};

struct TunedTime {
  kernels::Quantization quantization;
  Phases phases;
};

struct SparsityTimes {
  double sparsity;
  int64_t kept_blocks;
  Time composed;  ///< without quantization, which only slows it
  std::vector<TunedTime> tuned;
};

struct SizeTimes {
  int64_t tokens;
  std::optional<Time> dense;
  std::vector<SparsityTimes> sparsities;
};

/// Operations a second on all threads, with the instructions of the back end in use. A multiply-add counts as two.
struct Peak {
  double float32;
  double int8;
};

struct AttentionTimes {
  AttentionOptions options;
  std::string processor;
  int threads;
  std::string kernel;
  std::optional<Peak> peak;  ///< absent when no tuned back end serves these heads
  std::vector<SizeTimes> sizes;
};

/// Times dense, composed and tuned attention on the same Gaussian inputs. It logs its progress.
AttentionTimes time_attention(const AttentionOptions& options);

}  // namespace sla2::bench
