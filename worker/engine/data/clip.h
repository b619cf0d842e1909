#pragma once

#include <array>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "job/clips/clip_list.h"
#include "job/spec/shape.h"

// Time is counted in ticks: frames at the job's rate, from the clip's first. All here throws Unusable, with the reason.
namespace sla2::data {

/// Raise this if the pixels of all clips change, so that caches are encoded again. For some, add a correction.
inline constexpr int kClipReaderVersion = 1;

/// How a job takes samples from its clips.
struct Sampling {
  std::vector<Shape> shapes;
  double fps = 0;
  int windows = 1;
};

Sampling sampling_of(const v1::Data& data);

/// The samples that one clip gives.
struct ClipPlan {
  Shape shape;
  /// The first tick of each window, rising.
  std::vector<int64_t> starts;
  /// Its Corrections, each after a hyphen.
  std::string corrections;
  /// A digest of its first window's decoded frames, which a copy has too, even in another container.
  std::string opening;
};

/// Takes the size nearest to the clip's own and the most frames that it fills, or one frame of a still picture.
/// It decodes the windows, so a clip that has a plan can be read.
ClipPlan plan_clip(const std::filesystem::path& path, const Sampling& sampling, const Scene& scene = {});

/// A picture's width and height as it is displayed. Throws InputError, with its name, if it cannot be read.
std::array<double, 2> picture_size(const std::filesystem::path& path);
/// [height, width, 3], as ClipReader gives a frame. Throws likewise.
std::vector<uint8_t> picture_bytes(const std::filesystem::path& path, int width, int height);

/// Of the clips that are sampled for a prompt. With a picture, it has the size nearest to that. Throws likewise.
Shape shape_of_prompt(const v1::Job& job, const ListedClip& prompt);

class Timeline;

/// Reads windows of a clip. It is fastest if they come in order.
class ClipReader {
 public:
  ClipReader(const std::filesystem::path& path, double fps);
  ~ClipReader();

  /// [frames, height, width, 3] in full-range RGB.
  std::vector<uint8_t> read(const Shape& shape, int64_t start);

 private:
  std::unique_ptr<Timeline> timeline_;
};

}  // namespace sla2::data
