#pragma once

#include <array>
#include <cstdint>

#include "model/spec/grid.h"

// How pixels, latents and tokens correspond.
namespace sla2::model {

/// A latent frame stands for 4 frames; the first frame has one of its own.
inline constexpr int64_t kTimeStride = 4;
/// A token stands for 2 x 2 latent cells of one latent frame.
inline constexpr int64_t kPatch = 2;

struct VideoSize {
  int64_t frames = 0;
  int64_t width = 0;
  int64_t height = 0;

  bool operator==(const VideoSize&) const = default;
};

/// The most frames, up to so many, that fill whole latent frames.
constexpr int64_t whole_frames(int64_t frames) { return frames - (frames - 1) % kTimeStride; }

/// What a codec makes of a video.
struct LatentSpace {
  int64_t channels = 0;
  /// The pixels along a cell's side.
  int64_t stride = 0;

  constexpr int64_t token_side() const { return stride * kPatch; }
  constexpr int64_t token_numbers() const { return channels * kPatch * kPatch; }

  constexpr Grid grid_of(const VideoSize& video) const {
    return {(video.frames - 1) / kTimeStride + 1, video.height / token_side(), video.width / token_side()};
  }
  constexpr VideoSize video_of(const Grid& grid) const {
    return {(grid.frames - 1) * kTimeStride + 1, grid.columns * token_side(), grid.rows * token_side()};
  }
  constexpr std::array<int64_t, 4> shape_of(const Grid& grid) const {
    return {channels, grid.frames, grid.rows * kPatch, grid.columns * kPatch};
  }

  bool operator==(const LatentSpace&) const = default;
};

/// Of Wan2.1's VAE, which the A14B models use too; and of Wan2.2's, which only the 5B does.
inline constexpr LatentSpace kWan21Latents{.channels = 16, .stride = 8};
inline constexpr LatentSpace kWan22Latents{.channels = 48, .stride = 16};

/// How a model is given the picture that a video starts from.
enum class PictureInput {
  kNone,
  /// It needs one, in further channels: a mask, and the latents of the picture followed by grey frames.
  kChannels,
  /// It may have one, which stands without noise in place of the first latent frame.
  kFirstFrame,
};

}  // namespace sla2::model
