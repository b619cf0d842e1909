#include <ATen/ATen.h>
#include <fmt/format.h>

#include <cmath>

#include "base/error.h"
#include "job/clips/input_files.h"
#include "worker/engine/calibration/inputs.h"
#include "worker/engine/training/randomness.h"

namespace sla2::calibration {
namespace {

namespace fs = std::filesystem;

struct Recording {
  fs::path path;
  int64_t layers = 0;
  int64_t heads = 0;
  int64_t tokens = 0;
  int64_t dim = 0;
  std::optional<model::Grid> grid;
};

std::string tensor_name(int64_t layer, char part) { return fmt::format("blocks.{}.{}", layer, part); }

[[noreturn]] void refuse(const fs::path& path, const std::string& cause) {
  throw InputError(fmt::format("the recording {} {}", path.string(), cause));
}

std::optional<model::Grid> read_grid(const fs::path& path, const model::TensorFile& file, int64_t tokens) {
  const auto text = file.metadata.find("grid");
  if (text == file.metadata.end()) return std::nullopt;
  model::Grid grid;
  try {
    grid = model::parse_grid(text->second);
  } catch (const InputError& error) {
    refuse(path, std::string("has a bad grid: ") + error.what());
  }
  if (grid.tokens() != tokens) refuse(path, fmt::format("has {} tokens, but its grid is {}", tokens, text->second));
  return grid;
}

Recording inspect(const fs::path& path) {
  const model::TensorFile file = model::read_safetensors(path);
  const auto count =
      std::ranges::count_if(file.tensors, [](const auto& entry) { return entry.first.starts_with("blocks."); });
  const int64_t layers = std::max<int64_t>(1, (count + 2) / 3);
  std::vector<int64_t> shape;
  for (int64_t layer = 0; layer < layers; ++layer) {
    for (const char part : {'q', 'k', 'v'}) {
      const std::string name = tensor_name(layer, part);
      const auto found = file.tensors.find(name);
      if (found == file.tensors.end()) refuse(path, "has no tensor " + name + "; each layer, from 0, needs q, k and v");
      const at::Tensor& tensor = found->second;
      if (shape.empty()) shape = tensor.sizes().vec();
      if (tensor.dim() != 3 || tensor.numel() == 0 || tensor.sizes() != shape || !tensor.is_floating_point()) {
        refuse(path, fmt::format("has {} as {} [{}]; all must be floating point, in one shape [heads, tokens, dim]",
                                 name, c10::toString(tensor.scalar_type()), fmt::join(tensor.sizes(), ", ")));
      }
    }
  }
  return {path, layers, shape[0], shape[1], shape[2], read_grid(path, file, shape[1])};
}

void check_alike(const Recording& recording, const Recording& first) {
  const auto describe = [](const Recording& r) {
    return fmt::format("{} layers of {} heads of {}", r.layers, r.heads, r.dim);
  };
  const std::string other = first.path.filename();
  if (describe(recording) != describe(first)) {
    refuse(recording.path, fmt::format("has {} channels, but {} has {}", describe(recording), other, describe(first)));
  }
  if (recording.tokens != first.tokens && !(recording.grid && first.grid)) {
    refuse(recording.path, fmt::format("has {} tokens, but {} has {}; lengths may differ only where both have a grid",
                                       recording.tokens, other, first.tokens));
  }
}

class RecordedInputs final : public Inputs {
 public:
  RecordedInputs(std::vector<Recording> recordings, uint64_t seed, int64_t held_out, at::Device device)
      : recordings_(std::move(recordings)),
        training_(std::ssize(recordings_) - held_out),
        order_(training::Key(seed, training::Purpose::kCalibrate), training_),
        device_(device) {}

  model::Router initial_router(double sparsity, const model::Scheme& scheme) const override {
    const Recording& first = recordings_.front();
    if (!first.grid && scheme.needs_grid()) {
      refuse(first.path, "has no grid in its metadata, such as 21x30x52, and this attention cuts its blocks by that");
    }
    model::Router router = model::top_k_router(first.layers, first.heads, first.dim, grid_of(first), sparsity, scheme);
    router.grid = first.grid;
    return model::on_device(router, device_);
  }

  int64_t heads() const override { return recordings_.front().heads; }
  at::Device device() const override { return device_; }

  void visit_training(int64_t position, const LayerVisitor& visit) override {
    run(recordings_[order_.at(position)], /*held_out=*/false, visit);
  }
  int64_t held_out_size() const override { return std::ssize(recordings_) - training_; }
  void visit_held_out(int64_t index, const LayerVisitor& visit) override {
    run(recordings_.at(training_ + index), /*held_out=*/true, visit);
  }

 private:
  model::Grid grid_of(const Recording& recording) const {
    return recording.grid.value_or(recordings_.front().grid.value_or(model::Grid{1, 1, recording.tokens}));
  }

  void run(const Recording& recording, bool held_out, const LayerVisitor& visit) const {
    const model::Grid grid = grid_of(recording);
    for (int64_t layer = 0; layer < recording.layers; ++layer) {
      const auto load = [&](char part) {
        // Mapped anew each time, so that the pages of the layers already seen leave memory.
        const std::string name = tensor_name(layer, part);
        const at::Tensor tensor =
            model::read_safetensors(recording.path).tensors.at(name).to(at::kFloat, false, /*copy=*/true);
        if (!std::isfinite(tensor.sum().item<double>())) refuse(recording.path, "has a NaN or an infinity in " + name);
        return tensor.to(device_);
      };
      LayerInput input{layer, grid, load('q'), load('k'), load('v')};
      if (held_out) {
        input.full =
            model::full_attention()(layer, grid, input.q.unsqueeze(0), input.k.unsqueeze(0), input.v.unsqueeze(0))[0];
      }
      visit(input);
    }
  }

  std::vector<Recording> recordings_;
  int64_t training_;
  training::EpochOrder order_;
  at::Device device_;
};

}  // namespace

std::unique_ptr<Inputs> recorded_inputs(const fs::path& folder, uint64_t seed, double holdout, at::Device device) {
  std::vector<Recording> recordings;
  for (const fs::path& path : find_recordings(folder)) {
    recordings.push_back(inspect(path));
    check_alike(recordings.back(), recordings.front());
  }
  const int64_t count = std::ssize(recordings);
  if (count < 2)
    throw InputError(folder.string() + " needs two recordings at least: one to train on and one to hold out");
  const int64_t held_out = std::clamp<int64_t>(std::llround(holdout * static_cast<double>(count)), 1, count - 1);
  return std::make_unique<RecordedInputs>(std::move(recordings), seed, held_out, device);
}

}  // namespace sla2::calibration
