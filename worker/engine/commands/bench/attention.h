#pragma once

#include <c10/core/Device.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "kernels/quantization.h"

namespace sla2::bench {

struct AttentionOptions {
  /// cpu, or such as cuda:0. Empty for the first GPU, or the processor if there is none.
  std::string device;
  std::vector<int64_t> tokens = {32'760, 75'600};
  std::vector<double> sparsities = {0.85, 0.90, 0.95, 0.97};
  /// 0 for one on a processor, and on a GPU the 12 of a layer of the 1.3B model.
  int64_t heads = 0;
  int64_t dim = 128;
  /// Empty for float32 on a processor and bfloat16 on a GPU.
  std::string dtype;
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
  double mix = 0;     ///< what the linear branch and the mix add to it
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
  std::string dense_dtype;  ///< on a processor, the faster of float32 and bfloat16
  std::vector<SparsityTimes> sparsities;
};

/// Operations a second on all threads, with the instructions of the back end in use. A multiply-add counts as two.
struct Peak {
  double float32;
  double int8;
  std::optional<double> bfloat16;  ///< if the unquantized products are in that type
};

struct AttentionTimes {
  AttentionOptions options;  ///< with nothing left open
  std::string hardware;
  int threads;
  std::string kernel;
  std::optional<Peak> peak;  ///< only for a tuned back end on the processor
  std::vector<SizeTimes> sizes;
};

/// The name of the processor or the GPU. Throws if a GPU cannot be asked.
std::string describe(c10::Device device);

/// Times dense, composed and tuned attention on the same Gaussian inputs. It logs its progress.
AttentionTimes time_attention(const AttentionOptions& wanted);

}  // namespace sla2::bench
