#pragma once

#include <cstdint>
#include <string>

namespace sla2::bench {

/// The defaults are Wan2.1 1.3B's at 480p.
struct VideoOptions {
  int64_t dim = 1536;
  int64_t heads = 12;
  int64_t layers = 30;
  int64_t ffn_dim = 8960;
  std::string grid = "21x30x52";
  double sparsity = 0.97;
  /// The base's are guided.
  int64_t base_steps = 50;
  int64_t steps = 4;
  std::string precision = "fastest";
  /// The rows and columns of tokens that are decoded, at the most. 0 leaves the VAE out.
  int64_t decoded_side = 12;
  int repeats = 2;
  bool json = false;
};

/// Times a pass of a random model with one block after each step of conversion, and a piece of decoding. Gives what
/// those make for a whole video, as a table or JSON.
std::string time_video(const VideoOptions& options);

}  // namespace sla2::bench
