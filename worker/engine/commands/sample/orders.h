#pragma once

#include <ATen/core/Tensor.h>

#include <filesystem>
#include <vector>

#include "job/clips/prompt_list.h"
#include "worker/engine/commands/sample/run.h"
#include "worker/engine/task/pipeline.h"

namespace sla2::sample {

/// One video that the flags ask for.
struct Order {
  Prompt prompt;
  model::Grid grid;
  /// Empty if only its latents are wanted.
  std::filesystem::path file;
  /// That of --noise, or undefined.
  at::Tensor noise;
};

/// Throws InputError unless the flags say what to make and where to put it. It needs no model, and so comes first.
void check_orders(const Options& options);

/// Throws InputError if the model cannot make one, or if its file cannot be written.
std::vector<Order> take_orders(const Options& options, const engine::Pipeline& pipeline);

/// "81 frames of 832x480"
std::string describe(const model::VideoSize& video);

}  // namespace sla2::sample
