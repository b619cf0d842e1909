#include "worker/engine/commands/sample/orders.h"

#include <fmt/format.h>

#include <cmath>

#include "base/error.h"
#include "base/files.h"
#include "job/spec/shape.h"
#include "worker/engine/data/clip.h"

namespace sla2::sample {
namespace {

namespace fs = std::filesystem;

// Sampling may take an hour, so a path that cannot be written must fail before it.
void check_writable(const fs::path& path) {
  if (path.empty()) return;
  if (!path.has_filename() || fs::is_directory(path)) throw InputError(path.string() + " is a folder; name a file");
  try {
    create_folders(path.parent_path());
    const DurableFile trial(path);
  } catch (const std::system_error& error) {
    throw InputError(error.what());
  }
}

model::Grid requested_grid(const Options& options, const model::LatentSpace& space, model::VideoSize video) {
  if (!options.size.empty()) {
    const Shape shape = parse_size(options.size, space);
    video = {video.frames, shape.width, shape.height};
  }
  video.frames = options.frames.value_or(video.frames);
  if (const int64_t whole = model::whole_frames(video.frames); whole != video.frames) {
    throw InputError(fmt::format("--frames must be 4n + 1, such as {} or {}, not {}", whole, whole + model::kTimeStride,
                                 video.frames));
  }
  return space.grid_of(video);
}

model::VideoSize usual_video(const engine::Pipeline& pipeline) {
  if (pipeline.sampling.video) return *pipeline.sampling.video;
  const std::optional<model::SparseSettings>& sparse = pipeline.transformers.front().sparse;
  return sparse && sparse->router.grid ? pipeline.spec.latents.video_of(*sparse->router.grid) : pipeline.spec.video;
}

// With about as many pixels, and whole tokens. What is left of a very long picture is cropped.
model::VideoSize in_shape_of(const fs::path& picture, const model::VideoSize& video, const model::LatentSpace& space) {
  constexpr double kLongest = 4;
  const auto [width, height] = data::picture_size(picture);
  const double stretch = std::sqrt(std::clamp(width / height, 1 / kLongest, kLongest));
  const double tokens = std::sqrt(video.width * video.height) / static_cast<double>(space.token_side());
  const auto side = [&](double length) { return std::max<int64_t>(std::llround(length), 1) * space.token_side(); };
  return {video.frames, side(tokens * stretch), side(tokens / stretch)};
}

at::Tensor read_noise(const Options& options, const model::LatentSpace& space) {
  const model::NamedTensors tensors = model::read_safetensors(options.noise).tensors;
  if (!tensors.contains("latents")) throw InputError(options.noise + " holds no tensor named latents");
  const at::Tensor& stored = tensors.at("latents");
  const at::Tensor noise = (stored.dim() == 5 ? stored.squeeze(0) : stored).to(at::kFloat).clone();
  if (noise.dim() != 4 || noise.numel() == 0 || noise.size(0) != space.channels || noise.size(2) % model::kPatch != 0 ||
      noise.size(3) % model::kPatch != 0) {
    throw InputError(fmt::format("the latents in {} have shape [{}], not [1, {}, frames, even height, even width]",
                                 options.noise, fmt::join(stored.sizes(), ", "), space.channels));
  }
  if (!noise.isfinite().all().item<bool>()) throw InputError(options.noise + " holds NaN or infinity");
  const model::VideoSize video = space.video_of(model::token_grid(noise));
  if (const model::VideoSize asked = space.video_of(requested_grid(options, space, video)); asked != video) {
    throw InputError(fmt::format("{} is noise for {}, not {}", options.noise, describe(video), describe(asked)));
  }
  return noise;
}

std::vector<Prompt> prompts_of(const Options& options, const model::ModelSpec& spec) {
  if (!options.prompt) return read_prompts(options.prompts, spec.picture);
  if (!options.image.empty() && spec.picture == model::PictureInput::kNone)
    throw InputError(fmt::format("{} is {}, which takes no --image", options.model, spec.title));
  if (options.image.empty() && spec.picture == model::PictureInput::kChannels)
    throw InputError(fmt::format("{} is {}; give it a picture with --image", options.model, spec.title));
  return {{*options.prompt, options.image}};
}

}  // namespace

void check_orders(const Options& options) {
  if (options.prompt) {
    if (options.out.empty() && options.latents_out.empty()) throw InputError("give --out, --latents-out or both");
    if (options.out == options.latents_out) throw InputError("--out and --latents-out name the same file");
    return;
  }
  if (options.prompts.empty()) throw InputError("give --prompt, or --prompts with a file of them");
  if (options.out.empty() || fs::is_regular_file(options.out)) throw InputError("with --prompts, give --out a folder");
}

std::vector<Order> take_orders(const Options& options, const engine::Pipeline& pipeline) {
  const model::LatentSpace& space = pipeline.spec.latents;
  const at::Tensor noise = options.noise.empty() ? at::Tensor() : read_noise(options, space);
  std::vector<Order> orders;
  for (const Prompt& prompt : prompts_of(options, pipeline.spec)) {
    model::VideoSize video = usual_video(pipeline);
    if (!prompt.picture.empty()) video = in_shape_of(prompt.picture, video, space);
    orders.push_back(
        {prompt, noise.defined() ? model::token_grid(noise) : requested_grid(options, space, video),
         options.prompt ? fs::path(options.out) : fs::path(options.out) / fmt::format("{}.mp4", orders.size() + 1),
         noise});
  }
  for (const Order& order : orders) check_writable(order.file);
  check_writable(options.latents_out);
  return orders;
}

std::string describe(const model::VideoSize& video) {
  return fmt::format("{} frames of {}x{}", video.frames, video.width, video.height);
}

}  // namespace sla2::sample
