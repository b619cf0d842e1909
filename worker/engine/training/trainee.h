#pragma once

#include <memory>
#include <optional>

#include "model/attention/router.h"
#include "worker/engine/checkpoint/checkpoints.h"
#include "worker/engine/parallel/parameters.h"
#include "worker/engine/training/adamw.h"
#include "worker/engine/training/network.h"
#include "worker/engine/training/parallelism.h"
#include "worker/engine/training/randomness.h"

namespace sla2::training {

/// The names of a checkpoint's groups.
inline const std::string kWeights = "weights";
inline const std::string kOptimizer = "optimizer";
inline const std::string kAverage = "ema";

struct LoraSettings {
  int64_t rank;
  double scale;
  /// Of the first values.
  Key key;
  /// Whether the base's matrices that it adapts are stored in 8 bits.
  bool packs_base = false;
};

struct Transformer {
  model::DitSource weights;
  /// Absent with full attention.
  std::optional<model::SparseSettings> sparse;
};

/// What is trained, and how.
struct Recipe {
  model::DitSource base;
  /// Its mixing tensors are trained too. Without it, attention is full.
  std::optional<model::SparseSettings> sparse;
  /// With it, the base's own weights stay as they are, but for those of any intervals.
  std::optional<LoraSettings> lora;
  double learning_rate = 0;
  double alpha_learning_rate = 0;
  double weight_decay = 0;
  /// The decay of a moving average of the weights, or 0 for none.
  double ema = 0;
  /// Opens the base again, for an objective that needs it as it was.
  std::function<model::DitSource()> teacher;
  /// Whether that is another model: the one that this base was tuned from.
  bool has_other_teacher = false;
  double beta2 = kUsualBeta2;
  /// Opens the finished expert that comes before this one, for an objective that goes on from its steps.
  std::function<Transformer()> predecessor;
  /// Gives that of a second model, which an objective trains beside this one.
  std::function<Recipe()> critic;
};

/// Each parameter before the first step.
model::TensorSource initial_values(const Recipe& recipe);

/// The group of a checkpoint that is the outcome of training: the moving average, if there is one.
const std::string& result_group(const Recipe& recipe);

/// Reads that outcome. Each trained parameter may be asked for once.
using TrainedValues = std::function<at::Tensor(const std::string& name, const std::vector<int64_t>& shape)>;
TrainedValues trained_values(const Recipe& recipe, const checkpoint::Checkpoints& checkpoints, int64_t step);

/// One rank's share of a model in training, with its optimizer. All ranks make the same calls.
class Trainee {
 public:
  Trainee(const Recipe& recipe, const Parallelism& parallelism);

  Network& network() { return network_; }
  /// The frozen base with full attention, if the recipe has a teacher. With LoRA it may be the same weights, with the
  /// updates left out.
  Network& teacher() { return teacher_.value(); }
  /// Frozen too. Null unless the recipe has one.
  Network* predecessor() { return predecessor_ ? &*predecessor_ : nullptr; }
  /// Likewise. Its state is a part of this one's.
  Trainee* critic() { return critic_.get(); }
  parallel::Communicator& ranks() { return mesh_.all; }
  at::Device device() const { return device_; }
  /// The ranks that share this one's samples.
  parallel::Communicator& group() { return mesh_.sequence; }

  void zero_gradients() { parameters_.zero_gradients(); }
  /// Waits for the sum of the ranks' gradients, which the two below work on.
  void finish_gradients() { parameters_.finish_gradients(); }
  double gradient_norm() const;
  /// Multiplies the gradients by `clipping` and the learning rates by `schedule`, and updates the weights.
  void update(double clipping, double schedule);
  /// The mean weight of the sparse branch.
  std::optional<double> mean_alpha() const;

  /// All that steps change.
  checkpoint::State state() const;
  /// Takes that state from a checkpoint, before the first pass.
  void restore(const checkpoint::Checkpoints& checkpoints, int64_t step);
  /// Takes other first values for what is trained, likewise.
  void start_from(const model::TensorSource& values);
  /// So many ranks' states, from the first, are the parts of one. The other ranks have copies.
  int shards() const { return mesh_.shards.size(); }

 private:
  /// The sum over the ranks' pieces of something that this rank has for its own.
  at::Tensor sum_over_pieces(const at::Tensor& own) const;

  parallel::Mesh mesh_;
  at::Device device_;
  parallel::Parameters parameters_;
  std::vector<parallel::Piece> pieces_;
  Network network_;
  std::optional<parallel::Parameters> teacher_parameters_;
  std::optional<Network> teacher_;
  std::optional<parallel::Parameters> predecessor_parameters_;
  std::optional<Network> predecessor_;
  std::unique_ptr<Trainee> critic_;
  AdamW optimizer_;
  double ema_;
  /// Of each piece.
  std::vector<at::Tensor> averages_;
};

}  // namespace sla2::training
