#pragma once

#include <ATen/ATen.h>

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "model/spec/part_sizes.h"

namespace sla2::model {

/// The encoder of T5 v1.1 or umT5, with its tokenizer.
///
/// A `source` is a path or a name in the local Hugging Face cache: a transformers folder, a single file, or a whole
/// Wan2.1 model in any layout, whose own encoder is then meant. All that take one throw InputError, naming the cause.
class TextEncoder {
 public:
  /// The weights keep their stored type, and on the CPU stay mapped. Each is widened to float32 while it is used.
  explicit TextEncoder(const std::string& source, at::Device device = at::kCPU,
                       size_t gpu_bytes = kTextEncoderGpuBytes);

  int64_t width() const;
  /// The cleaned caption's tokens and the end token: from 1 to kTextLength in all.
  std::vector<int64_t> tokenize(std::string_view caption) const;
  /// [tokens, width], in float32 on the CPU. The caption is UTF-8.
  at::Tensor encode(std::string_view caption) const;

 private:
  struct Parts;
  std::shared_ptr<const Parts> parts_;
};

/// A key for caches of encodings. It follows the files' contents, not their place, and reads only samples of them.
std::string text_encoder_identity(const std::string& source);

}  // namespace sla2::model
