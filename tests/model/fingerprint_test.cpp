#include <fmt/format.h>
#include <gtest/gtest.h>

#include <array>
#include <functional>
#include <set>

#include "model/files/original_names.h"
#include "model/spec/part_sizes.h"

extern "C" {
#include <libavutil/md5.h>
}

namespace sla2::model {
namespace {

// As DiffSynth-Studio tells checkpoints apart. The expected values are its records of the published files.
std::string fingerprint(const NamedShapes& shapes, const std::function<std::string(const std::string&)>& rename) {
  std::set<std::string> entries;
  for (const auto& [name, shape] : shapes) {
    entries.insert({rename(name), fmt::format("{}:{}", rename(name), fmt::join(shape, "_"))});
  }
  const std::string text = fmt::to_string(fmt::join(entries, ","));
  std::array<uint8_t, 16> digest{};
  av_md5_sum(digest.data(), reinterpret_cast<const uint8_t*>(text.data()), text.size());
  return fmt::format("{:02x}", fmt::join(digest, ""));
}

TEST(Fingerprint, OfWan21) {
  const DitConfig small{.dim = 1536, .heads = 12, .layers = 30, .ffn_dim = 8960};
  const DitConfig large{.dim = 5120, .heads = 40, .layers = 40, .ffn_dim = 13824};
  EXPECT_EQ(fingerprint(parameter_shapes(small), original_dit_name), "9269f8db9040a9d860eaca435be61814");
  EXPECT_EQ(fingerprint(parameter_shapes(large), original_dit_name), "aafcfd9672c3a2456dc46e1cb6e52c70");
  EXPECT_EQ(fingerprint(parameter_shapes(T5Config()), original_t5_name), "9c8818c2cbea55eca56c7b447df170da");
  EXPECT_EQ(fingerprint(parameter_shapes(VaeConfig()), [](const auto& name) { return original_vae_name(name, 2); }),
            "ccc42284ea13e1ad04693284c7a09be6");
}

// An expert of T2V A14B has the tensors of Wan2.1's 14B.
TEST(Fingerprint, OfWan22) {
  const DitConfig i2v{.dim = 5120, .heads = 40, .layers = 40, .ffn_dim = 13824, .picture = PictureInput::kChannels};
  const DitConfig ti2v{.dim = 3072,
                       .heads = 24,
                       .layers = 30,
                       .ffn_dim = 14336,
                       .latents = kWan22Latents,
                       .picture = PictureInput::kFirstFrame};
  EXPECT_EQ(fingerprint(parameter_shapes(i2v), original_dit_name), "5b013604280dd715f8457c6ed6d6a626");
  EXPECT_EQ(fingerprint(parameter_shapes(ti2v), original_dit_name), "1f5ab7703c6fc803fdded85ff040c316");
  EXPECT_EQ(fingerprint(parameter_shapes(kWan22Vae), [](const auto& name) { return original_wan22_vae_name(name, 2); }),
            "e1de6c02cdac79f8b739f4d3698cd216");
}

}  // namespace
}  // namespace sla2::model
