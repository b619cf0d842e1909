#include "worker/engine/training/trainee.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <cmath>

#include "worker/engine/training/average.h"

namespace sla2::training {
namespace {

using parallel::Piece;

model::NamedShapes adapter_shapes(const Recipe& recipe) {
  return recipe.lora ? model::lora_shapes(recipe.base.config, recipe.lora->rank) : model::NamedShapes();
}

model::NamedTensors mixing_of(const Recipe& recipe) {
  return recipe.sparse ? model::mixing_tensors(recipe.sparse->router) : model::NamedTensors();
}

parallel::Parameters place_parameters(const Recipe& recipe, const Parallelism& parallelism,
                                      const parallel::Mesh& mesh) {
  const model::DitConfig& config = recipe.base.config;
  std::vector<parallel::Parameter> parameters = parallelism.parameters(config, /*trained=*/!recipe.lora);
  for (parallel::Parameter& parameter : parameters) {
    if (model::is_of_intervals(parameter.name)) parameter.trained = true;
    parameter.packed = recipe.lora && recipe.lora->packs_base && model::is_adapted(parameter.name, parameter.shape);
  }
  const auto add = [&](const std::string& name, const std::vector<int64_t>& shape, at::ScalarType type) {
    parameters.push_back({name, shape, type, model::part_of(name, config)});
  };
  for (const auto& [name, shape] : adapter_shapes(recipe)) add(name, shape, parallelism.type);
  for (const auto& [name, tensor] : mixing_of(recipe)) add(name, tensor.sizes().vec(), at::kFloat);
  return {parameters, parallelism.placement(mesh, initial_values(recipe))};
}

Network::Tape tape_of(const Parallelism& parallelism) {
  if (!parallelism.recompute) return Network::Tape::kActivations;
  const bool offloads = parallelism.offload_activations && parallelism.device.is_cuda();
  return offloads ? Network::Tape::kBlockInputsOnHost : Network::Tape::kBlockInputs;
}

model::Dit plain_dit(const model::DitConfig& config, model::NamedTensors tensors) {
  const model::NamedShapes shapes = model::parameter_shapes(config);
  std::erase_if(tensors, [&](const auto& entry) { return !shapes.contains(entry.first); });
  return {config, std::move(tensors)};
}

model::Dit dit_of(const Recipe& recipe, model::NamedTensors tensors) {
  model::Lora lora{.scale = recipe.lora ? recipe.lora->scale : 1};
  for (const auto& [name, shape] : adapter_shapes(recipe)) lora.tensors.insert(tensors.extract(name));
  for (const auto& [name, tensor] : mixing_of(recipe)) tensors.erase(name);
  return {recipe.base.config, std::move(tensors), lora};
}

std::optional<model::SparseSettings> sparse_of(const Recipe& recipe, const model::NamedTensors& tensors,
                                               at::Device device) {
  if (!recipe.sparse) return std::nullopt;
  return model::SparseSettings{model::with_tensors(model::on_device(recipe.sparse->router, device), tensors),
                               recipe.sparse->quantization};
}

// Decay would pull gains, biases and modulation tables away from their neutral values.
std::vector<ParameterGroup> parameter_groups(const Recipe& recipe, const std::vector<Piece>& pieces) {
  ParameterGroup matrices{.learning_rate = recipe.learning_rate, .weight_decay = recipe.weight_decay};
  ParameterGroup others{.learning_rate = recipe.learning_rate};
  ParameterGroup mixing{.learning_rate = recipe.alpha_learning_rate};
  const model::NamedTensors mixed = mixing_of(recipe);
  for (const auto& [parameter, offset, values] : pieces) {
    const bool is_matrix = parameter.name.ends_with(".weight") && parameter.shape.size() > 1;
    (mixed.contains(parameter.name) ? mixing : is_matrix ? matrices : others).parameters[parameter.name] = values;
  }
  return {matrices, others, mixing};
}

}  // namespace

model::TensorSource initial_values(const Recipe& recipe) {
  return [recipe, adapters = adapter_shapes(recipe),
          mixing = mixing_of(recipe)](const std::string& name) -> at::Tensor {
    if (mixing.contains(name)) return mixing.at(name);
    const auto adapter = adapters.find(name);
    if (adapter == adapters.end()) return recipe.base.take(name);
    const std::vector<int64_t>& shape = adapter->second;
    if (model::is_lora_up(name)) return at::zeros(shape, at::kFloat);
    // As in PEFT, so that learning rates from other trainers carry over.
    return recipe.lora->key[std::distance(adapters.begin(), adapter)].uniform_tensor(shape, 1 / std::sqrt(shape[1]));
  };
}

const std::string& result_group(const Recipe& recipe) { return recipe.ema > 0 ? kAverage : kWeights; }

TrainedValues trained_values(const Recipe& recipe, const checkpoint::Checkpoints& checkpoints, int64_t step) {
  const auto stored = std::make_shared<checkpoint::StoredGroup>(checkpoints.read(step, result_group(recipe)));
  if (recipe.ema == 0 || checkpoints.manifest(step)->version > 1) {
    return std::bind_front(&checkpoint::StoredGroup::take, stored);
  }
  const auto updates = checkpoints.read(step, kOptimizer).take("updates", {}).item<double>();
  return [stored, updates, decay = recipe.ema, initial = initial_values(recipe)](const std::string& name,
                                                                                 const std::vector<int64_t>& shape) {
    const at::Tensor average = stored->take(name, shape);
    remove_initial_share(average, initial(name), decay, updates);
    return average;
  };
}

Trainee::Trainee(const Recipe& recipe, const Parallelism& parallelism)
    : mesh_(parallelism.mesh()),
      device_(parallelism.device),
      parameters_(place_parameters(recipe, parallelism, mesh_)),
      pieces_(parameters_.pieces()),
      network_(parameters_, dit_of(recipe, parameters_.tensors()),
               sparse_of(recipe, parameters_.tensors(), parallelism.device), mesh_.sequence, tape_of(parallelism)),
      optimizer_(parameter_groups(recipe, pieces_), recipe.beta2),
      ema_(recipe.ema) {
  if (recipe.teacher) {
    const model::DitConfig config = recipe.base.config.plain();
    parallel::Parameters& frozen =
        recipe.lora && !recipe.has_other_teacher
            ? parameters_
            : teacher_parameters_.emplace(parallelism.parameters(config, /*trained=*/false),
                                          parallelism.placement(mesh_, recipe.teacher().take));
    teacher_.emplace(frozen, plain_dit(config, frozen.tensors()), model::full_attention(), mesh_.sequence);
  }
  if (recipe.predecessor) {
    auto [weights, sparse] = recipe.predecessor();
    if (sparse) sparse->router = model::on_device(sparse->router, device_);
    parallel::Parameters& frozen = predecessor_parameters_.emplace(
        parallelism.parameters(weights.config, /*trained=*/false), parallelism.placement(mesh_, weights.take));
    predecessor_.emplace(frozen, model::Dit(weights.config, frozen.tensors()), sparse, mesh_.sequence,
                         Network::Tape::kNone);
  }
  if (recipe.critic) critic_ = std::make_unique<Trainee>(recipe.critic(), parallelism);
  if (ema_ == 0) return;
  for (const Piece& piece : pieces_) averages_.push_back(piece.values.clone());
}

at::Tensor Trainee::sum_over_pieces(const at::Tensor& own) const {
  at::Tensor sum = own.cpu();
  mesh_.shards.all_reduce(sum);
  return sum;
}

double Trainee::gradient_norm() const {
  return std::sqrt(sum_over_pieces(optimizer_.squared_gradient_norm().view({1})).item<double>());
}

void Trainee::update(double clipping, double schedule) {
  if (clipping != 1) optimizer_.scale_gradients(clipping);
  optimizer_.step(schedule);
  const double share = ema_ > 0 ? newest_share(ema_, optimizer_.state().at("updates").item<double>()) : 0;
  for (size_t index = 0; index < averages_.size(); ++index) averages_[index].lerp_(pieces_[index].values, share);
  parameters_.invalidate();
}

std::optional<double> Trainee::mean_alpha() const {
  const at::Tensor sum_and_count = at::zeros({2}, at::device(device_).dtype(at::kDouble));
  for (const Piece& piece : pieces_) {
    if (!piece.parameter.name.ends_with(".alpha_logit")) continue;
    sum_and_count[0].add_(piece.values.detach().sigmoid().sum());
    sum_and_count[1].add_(piece.values.numel());
  }
  const at::Tensor total = sum_over_pieces(sum_and_count);
  return total[1].item<double>() > 0 ? std::optional((total[0] / total[1]).item<double>()) : std::nullopt;
}

void Trainee::restore(const checkpoint::Checkpoints& checkpoints, int64_t step) {
  const c10::NoGradGuard no_grad;
  checkpoint::State rest = state();
  checkpoint::State weights;
  weights.insert(rest.extract(kWeights));
  checkpoints.restore(step, rest);
  if (checkpoints.manifest(step)->version == 1) {
    const auto updates = optimizer_.state().at("updates").item<double>();
    for (size_t index = 0; index < averages_.size(); ++index) {
      remove_initial_share(averages_[index], pieces_[index].values, ema_, updates);
    }
  }
  checkpoints.restore(step, weights);
}

void Trainee::start_from(const model::TensorSource& values) {
  const c10::NoGradGuard no_grad;
  for (const auto& [parameter, offset, own] : pieces_)
    own.view(-1).copy_(values(parameter.name).flatten().narrow(0, offset, own.numel()));
}

checkpoint::State Trainee::state() const {
  checkpoint::State state{{kWeights, {}},
                          {kOptimizer, checkpoint::whole_tensors({{"updates", optimizer_.state().at("updates")}})}};
  if (ema_ > 0) state[kAverage] = {};
  for (size_t index = 0; index < pieces_.size(); ++index) {
    const Piece& piece = pieces_[index];
    const std::string& name = piece.parameter.name;
    const auto slice = [&](const at::Tensor& values) {
      return checkpoint::Slice{values, piece.parameter.shape, piece.offset};
    };
    state[kWeights][name] = slice(piece.values);
    for (const std::string& moment : {name + ".mean", name + ".variance"}) {
      state[kOptimizer][moment] = slice(optimizer_.state().at(moment));
    }
    if (ema_ > 0) state[kAverage][name] = slice(averages_[index]);
  }
  if (critic_) {
    for (auto& [group, slices] : critic_->state()) state["critic_" + group] = std::move(slices);
  }
  return state;
}

}  // namespace sla2::training
