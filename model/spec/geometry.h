#pragma once

#include <array>
#include <cstdint>

#include "model/spec/grid.h"

// How pixels, latents and tokens correspond.
namespace sla2::model {

inline constexpr int64_t kLatentChannels = 16;
/// A latent cell stands for 8 x 8 pixels of 4 frames; the first frame has cells of its own.
inline constexpr int64_t kSpaceStride = 8;
inline constexpr int64_t kTimeStride = 4;
/// A token stands for 2 x 2 latent cells of one latent frame.
inline constexpr int64_t kPatch = 2;
/// The pixels along a token's side.
inline constexpr int64_t kTokenSide = kSpaceStride * kPatch;

struct VideoSize {
  int64_t frames = 0;
  int64_t width = 0;
  int64_t height = 0;
};

/// The most frames, up to so many, that fill whole latent frames.
constexpr int64_t whole_frames(int64_t frames) { return frames - (frames - 1) % kTimeStride; }

constexpr Grid grid_of(const VideoSize& video) {
  return {(video.frames - 1) / kTimeStride + 1, video.height / kTokenSide, video.width / kTokenSide};
}

constexpr VideoSize video_size_of(const Grid& grid) {
  return {(grid.frames - 1) * kTimeStride + 1, grid.columns * kTokenSide, grid.rows * kTokenSide};
}

constexpr std::array<int64_t, 4> latent_shape(const Grid& grid) {
  return {kLatentChannels, grid.frames, grid.rows * kPatch, grid.columns * kPatch};
}

}  // namespace sla2::model
