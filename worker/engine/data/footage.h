#pragma once

#include <filesystem>
#include <memory>
#include <set>
#include <string>

#include "worker/engine/data/libav.h"

namespace sla2::data {

inline constexpr int kMaxSide = 8192;

/// Keys of a frame's metadata: Exif's number for its orientation, and whether its colours are multiplied by its alpha.
inline constexpr const char* kOrientationKey = "Orientation";
inline constexpr const char* kPremultipliedKey = "sla2.premultiplied";

/// A word for each thing that is done to a clip's pictures and that some earlier release left undone. They are part of
/// its keys in the cache, so such clips alone are encoded again.
using Corrections = std::set<std::string>;

/// The decoded frames of a clip, one at a time. Throws Unusable for whatever is wrong with it.
class Footage {
 public:
  Footage() = default;
  Footage(const Footage&) = delete;
  Footage& operator=(const Footage&) = delete;
  virtual ~Footage() = default;

  /// The next frame to be shown, or null after the last. It has a pts, a pixel aspect ratio, and all that the clip
  /// says of how to show it.
  virtual Frame next() = 0;
  /// Goes to a key frame near `pts`, most often before it. Returns false, having done nothing, if that cannot be
  /// trusted to work.
  virtual bool seek(int64_t pts) = 0;

  /// When the last frame given so far stops being shown.
  virtual int64_t end_pts() const = 0;
  /// How long the clip lasts, whatever its header says. It decodes nothing, but may take a pass over the file.
  virtual int64_t measure() const = 0;
  /// The unit of a pts, in seconds.
  virtual AVRational time_base() const = 0;
  /// The usual time from one frame to the next, in seconds.
  virtual double frame_interval() const = 0;

  /// Of the frames given so far.
  Corrections corrections;
};

/// A video, a picture, or a folder of pictures, each of which then lasts for `tick` seconds.
std::unique_ptr<Footage> open_footage(const std::filesystem::path& path, AVRational tick);

}  // namespace sla2::data
