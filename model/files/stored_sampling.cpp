#include "model/files/stored_sampling.h"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/files.h"
#include "model/files/json_file.h"
#include "model/files/part_files.h"
#include "model/spec/geometry.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::ordered_json;

// Each version adds what a reader of the one before would get wrong by overlooking it, and is written only where that
// is used: Euler and 8-bit linear layers in 2, and two experts in 3.
constexpr int64_t kVersion = 3;
constexpr int64_t kMostSide = 16384;
constexpr const char* kSampling = "sampling.json";
constexpr const char* kScheduler = "scheduler/scheduler_config.json";

VideoSize video_in(const JsonFile& file) {
  const VideoSize video{file.get<int64_t>("frames"), file.get<int64_t>("width"), file.get<int64_t>("height")};
  const auto is_side = [](int64_t side) {
    return side > 0 && side <= kMostSide && side % kWan21Latents.token_side() == 0;
  };
  if (!is_side(video.width) || !is_side(video.height) || video.frames < 1 || video.frames > kMostSide ||
      whole_frames(video.frames) != video.frames) {
    throw InputError(file.path().string() + " needs sides that are multiples of 16, and 4n + 1 frames");
  }
  return video;
}

void read_sampler(const JsonFile& file, SamplerSettings& sampler) {
  const std::string solver = file.find<std::string>("sampler").value_or("unipc");
  if (solver != "unipc" && solver != "euler") throw InputError(file.path().string() + " names an unknown sampler");
  sampler.solver = solver == "euler" ? Solver::kEuler : Solver::kUniPc;
  sampler.shift = file.find<double>("shift").value_or(sampler.shift);
  if (const auto sigmas = file.find<std::vector<double>>("sigmas")) sampler.take_sigmas(*sigmas);
  sampler.steps = file.find<int64_t>("steps").value_or(sampler.steps);
  if (const auto bounds = file.find<std::vector<double>>("intervals")) {
    sampler.intervals = {*bounds, file.get<std::vector<int64_t>>("step_counts")};
    if (sampler.solver != Solver::kEuler || !sampler.sigmas.empty())
      throw InputError(file.path().string() + " has intervals, and so needs the sampler euler and no sigmas");
  }
}

void read_stated(const JsonFile& file, StoredSampling& stored) {
  check_format_version(file.path(), file.get<int64_t>("format_version"), kVersion);
  stored.is_stated = true;
  read_sampler(file, stored.sampler);
  const std::string linear = file.find<std::string>("linear_quantization").value_or("none");
  if (linear != "none" && linear != "int8") throw InputError(file.path().string() + " names an unknown quantization");
  stored.int8_linear = linear == "int8";
  stored.trained_guidance = file.find<double>("trained_guidance");
  if (const auto guidance = stored.trained_guidance ? 1.0 : file.find<double>("guidance")) {
    stored.sampler.guidance = *guidance;
    stored.sampler.low_noise_guidance = file.find<double>("low_noise_guidance");
  }
  stored.negative_prompt = file.find<std::string>("negative_prompt").value_or("");
  if (file.find<int64_t>("frames") || file.find<int64_t>("width") || file.find<int64_t>("height"))
    stored.video = video_in(file);
}

Json scheduler_of(const StoredSampling& sampling) {
  if (sampling.sampler.solver == Solver::kEuler)
    return {{"_class_name", "FlowMatchEulerDiscreteScheduler"}, {"num_train_timesteps", 1000}};
  Json scheduler = sampling.scheduler.empty() ? Json::object() : Json::parse(sampling.scheduler, nullptr, false);
  if (scheduler.is_object() && scheduler.contains("_class_name") && scheduler["_class_name"].is_string())
    return scheduler;
  return {{"_class_name", "UniPCMultistepScheduler"},
          {"flow_shift", sampling.sampler.shift},
          {"num_train_timesteps", 1000},
          {"prediction_type", "flow_prediction"},
          {"solver_order", 2},
          {"solver_type", "bh2"},
          {"use_flow_sigmas", true}};
}

const char* shift_key(const Json& scheduler) {
  return scheduler["_class_name"].get<std::string>().starts_with("FlowMatch") ? "shift" : "flow_shift";
}

}  // namespace

std::string scheduler_class(const StoredSampling& sampling) { return scheduler_of(sampling)["_class_name"]; }

fs::path pipeline_around(const std::string& source) {
  const fs::path dit = PartFiles(source, Part::kDit).location();
  return place_in_pipeline(dit) ? dit.parent_path() : dit;
}

std::vector<fs::path> sampling_files(const std::string& source) {
  const fs::path pipeline = pipeline_around(source);
  std::vector<fs::path> files;
  for (const char* name : {kScheduler, kSampling}) {
    if (fs::exists(fs::symlink_status(pipeline / name))) files.push_back(pipeline / name);
  }
  return files;
}

StoredSampling read_sampling(const std::string& source, const ModelSpec& kind) {
  StoredSampling stored{.sampler = kind.sampler};
  for (const fs::path& path : sampling_files(source)) {
    const JsonFile file(path);
    if (path.filename() == kSampling) {
      read_stated(file, stored);
    } else {
      stored.scheduler = read_file(path);
      stored.sampler.shift = file.find<double>(shift_key(scheduler_of(stored))).value_or(stored.sampler.shift);
    }
    try {
      validate(stored.sampler);
    } catch (const InputError& error) {
      throw InputError(fmt::format("{}: {}", path.string(), error.what()));
    }
  }
  // It was written for that sampler, which a job may replace.
  if (stored.sampler.solver == Solver::kEuler) stored.scheduler.clear();
  return stored;
}

void write_sampling(const fs::path& pipeline, const StoredSampling& sampling) {
  Json scheduler = scheduler_of(sampling);
  scheduler[shift_key(scheduler)] = sampling.sampler.shift;
  create_folders((pipeline / kScheduler).parent_path());
  write_file(pipeline / kScheduler, scheduler.dump(2) + "\n");

  const SamplerSettings& sampler = sampling.sampler;
  const bool is_euler = sampler.solver == Solver::kEuler;
  const int64_t version = sampler.boundary > 0 ? kVersion : is_euler || sampling.int8_linear ? 2 : 1;
  Json stated{{"format_version", version}, {"steps", sampler.steps}};
  // A transformer that is saved by itself has no scheduler to keep the shift.
  if (is_euler) stated.update({{"sampler", "euler"}, {"shift", sampler.shift}});
  if (!sampler.sigmas.empty()) stated["sigmas"] = sampler.sigmas;
  if (sampling.int8_linear) stated["linear_quantization"] = "int8";
  if (sampling.trained_guidance) {
    stated["trained_guidance"] = *sampling.trained_guidance;
  } else {
    stated["guidance"] = sampling.sampler.guidance;
    if (sampler.low_noise_guidance) stated["low_noise_guidance"] = *sampler.low_noise_guidance;
    stated["negative_prompt"] = sampling.negative_prompt;
  }
  if (sampling.video) {
    const auto [frames, width, height] = *sampling.video;
    stated.update({{"width", width}, {"height", height}, {"frames", frames}});
  }
  if (sampler.intervals)
    stated.update({{"step_counts", sampler.intervals->step_counts}, {"intervals", sampler.intervals->sigmas}});
  write_file(pipeline / kSampling, stated.dump(2) + "\n");
}

}  // namespace sla2::model
