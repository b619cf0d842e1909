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

constexpr int64_t kVersion = 1;
constexpr int64_t kMostSide = 16384;
constexpr const char* kSampling = "sampling.json";
constexpr const char* kScheduler = "scheduler/scheduler_config.json";

Grid grid_in(const JsonFile& file) {
  const VideoSize video{file.get<int64_t>("frames"), file.get<int64_t>("width"), file.get<int64_t>("height")};
  const auto is_side = [](int64_t side) { return side > 0 && side <= kMostSide && side % kTokenSide == 0; };
  if (!is_side(video.width) || !is_side(video.height) || video.frames < 1 || video.frames > kMostSide ||
      whole_frames(video.frames) != video.frames) {
    throw InputError(file.path().string() + " needs sides that are multiples of 16, and 4n + 1 frames");
  }
  return grid_of(video);
}

void read_stated(const JsonFile& file, StoredSampling& stored) {
  check_format_version(file.path(), file.get<int64_t>("format_version"), kVersion);
  stored.is_stated = true;
  stored.sampler.steps = file.find<int64_t>("steps").value_or(stored.sampler.steps);
  stored.trained_guidance = file.find<double>("trained_guidance");
  stored.sampler.guidance =
      stored.trained_guidance ? 1 : file.find<double>("guidance").value_or(stored.sampler.guidance);
  stored.negative_prompt = file.find<std::string>("negative_prompt").value_or("");
  if (file.find<int64_t>("frames") || file.find<int64_t>("width") || file.find<int64_t>("height"))
    stored.grid = grid_in(file);
}

Json scheduler_of(const StoredSampling& sampling) {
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

std::vector<fs::path> sampling_files(const std::string& source) {
  const fs::path dit = PartFiles(source, Part::kDit).location();
  const fs::path pipeline = dit.filename() == "transformer" ? dit.parent_path() : dit;
  std::vector<fs::path> files;
  for (const char* name : {kScheduler, kSampling}) {
    if (fs::exists(fs::symlink_status(pipeline / name))) files.push_back(pipeline / name);
  }
  return files;
}

StoredSampling read_sampling(const std::string& source) {
  StoredSampling stored;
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
  return stored;
}

void write_sampling(const fs::path& pipeline, const StoredSampling& sampling) {
  Json scheduler = scheduler_of(sampling);
  scheduler[shift_key(scheduler)] = sampling.sampler.shift;
  create_folders((pipeline / kScheduler).parent_path());
  write_file(pipeline / kScheduler, scheduler.dump(2) + "\n");

  Json stated{{"format_version", kVersion}, {"steps", sampling.sampler.steps}};
  if (sampling.trained_guidance) {
    stated["trained_guidance"] = *sampling.trained_guidance;
  } else {
    stated["guidance"] = sampling.sampler.guidance;
    stated["negative_prompt"] = sampling.negative_prompt;
  }
  if (sampling.grid) {
    const auto [frames, width, height] = video_size_of(*sampling.grid);
    stated.update({{"width", width}, {"height", height}, {"frames", frames}});
  }
  write_file(pipeline / kSampling, stated.dump(2) + "\n");
}

}  // namespace sla2::model
