#include "model/wan/pixels_codec.h"

#include <array>
#include <numbers>

#include "model/spec/dit_config.h"

namespace sla2::model {
namespace {

constexpr int64_t kLatentChannels = kWan21Latents.channels;
constexpr int64_t kSpaceStride = kWan21Latents.stride;

struct Component {
  // Brightness, red against blue, or green against both.
  int colour;
  // Half-waves along each axis of a cell.
  int time;
  int down;
  int across;
  // Lifts the faint components of natural video part of the way to the strong ones. Lifting them all the way would
  // make latents out of a still clip's compression noise.
  double gain;
};

constexpr std::array<Component, kLatentChannels> kComponents = {{{0, 0, 0, 0, 7},
                                                                 {1, 0, 0, 0, 14},
                                                                 {2, 0, 0, 0, 14},
                                                                 {0, 0, 0, 1, 12},
                                                                 {0, 0, 1, 0, 12},
                                                                 {0, 0, 0, 2, 12},
                                                                 {0, 0, 1, 1, 12},
                                                                 {0, 0, 2, 0, 12},
                                                                 {0, 0, 0, 3, 12},
                                                                 {0, 0, 1, 2, 12},
                                                                 {0, 0, 2, 1, 12},
                                                                 {0, 0, 3, 0, 12},
                                                                 {0, 1, 0, 0, 12},
                                                                 {0, 1, 0, 1, 12},
                                                                 {0, 1, 1, 0, 12},
                                                                 {0, 2, 0, 0, 12}}};

at::Tensor cosine(int64_t length, int half_waves) {
  return at::cos((at::arange(length, at::kDouble) + 0.5) * (std::numbers::pi * half_waves / double(length)));
}

class PixelsCodec final : public Codec {
 public:
  PixelsCodec() {
    const at::Tensor colours = at::tensor({1.0, 1.0, 1.0, 1.0, 0.0, -1.0, -1.0, 2.0, -1.0}, at::kDouble).view({3, 3});
    std::vector<at::Tensor> analysis;
    std::vector<at::Tensor> synthesis;
    for (const Component& component : kComponents) {
      at::Tensor wave =
          at::kron(at::kron(colours[component.colour], cosine(kTimeStride, component.time)),
                   at::kron(cosine(kSpaceStride, component.down), cosine(kSpaceStride, component.across)));
      wave = wave / wave.square().mean().sqrt();
      analysis.push_back(wave * (component.gain / double(wave.numel())));
      synthesis.push_back(wave / component.gain);
    }
    // A Hadamard matrix gives every channel an equal share of every component, and so about the same variance.
    const at::Tensor pair = at::tensor({1.0, 1.0, 1.0, -1.0}, at::kDouble).view({2, 2});
    const at::Tensor mix = at::kron(at::kron(pair, pair), at::kron(pair, pair)) / 4;
    analysis_ = at::mm(mix, at::stack(analysis)).to(at::kFloat);
    synthesis_ = at::mm(mix, at::stack(synthesis)).to(at::kFloat);
  }

  LatentSpace space() const override { return kWan21Latents; }
  std::string identity() const override { return std::string(kPixelsIdentity); }

 private:
  at::Tensor encode_video(const at::Tensor& video) const override {
    const int64_t rows = video.size(2) / kSpaceStride;
    const int64_t columns = video.size(3) / kSpaceStride;
    std::vector<at::Tensor> frames;
    for (int64_t end = 1; end <= video.size(1); end += kTimeStride) {
      // The first frame fills its cells by standing still.
      const at::Tensor cells = video.slice(1, std::max<int64_t>(end - kTimeStride, 0), end)
                                   .to(at::kCPU, at::kFloat)
                                   .expand({3, kTimeStride, -1, -1})
                                   .reshape({3 * kTimeStride, rows, kSpaceStride, columns, kSpaceStride})
                                   .permute({0, 2, 4, 1, 3})
                                   .reshape({-1, rows * columns});
      frames.push_back(at::mm(analysis_, cells).view({kLatentChannels, rows, columns}));
    }
    return at::stack(frames, 1);
  }

  at::Tensor decode_latents(const at::Tensor& latents) const override {
    const int64_t frames = latents.size(1);
    const int64_t rows = latents.size(2);
    const int64_t columns = latents.size(3);
    return at::mm(synthesis_.t(), latents.to(at::kCPU, at::kFloat).flatten(1))
        .view({3, kTimeStride, kSpaceStride, kSpaceStride, frames, rows, columns})
        .permute({0, 4, 1, 5, 2, 6, 3})
        .reshape({3, frames * kTimeStride, rows * kSpaceStride, columns * kSpaceStride})
        .slice(1, kTimeStride - 1);
  }

  // [channels, values in a cell]
  at::Tensor analysis_;
  at::Tensor synthesis_;
};

}  // namespace

std::unique_ptr<Codec> make_pixels_codec() { return std::make_unique<PixelsCodec>(); }

}  // namespace sla2::model
