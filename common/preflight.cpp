#include "common/preflight.h"

#include <fmt/core.h>

#include <algorithm>
#include <functional>

#include "common/error.h"
#include "common/hub_cache.h"
#include "common/input_files.h"
#include "common/model_sizes.h"
#include "common/output_folder.h"
#include "common/shape.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

void require_two(size_t count, const std::string& folder, const char* things) {
  if (count >= 2) return;
  throw InputError(fmt::format("{} holds {} {}; a job needs one to train on and one to hold out", folder,
                               count == 0 ? "no" : "just one of the", things));
}

double bytes_per_rank(const v1::Job& job) {
  constexpr double kFloat = 4;
  if (job.calibrate().has_recordings()) {
    uintmax_t largest = 0;
    for (const fs::path& file : find_recordings(job.calibrate().recordings())) {
      std::error_code unreadable;
      const uintmax_t size = fs::file_size(file, unreadable);
      if (!unreadable) largest = std::max(largest, size);
    }
    // The file, and a float32 copy if it is stored in 16 bits.
    return 3.0 * static_cast<double>(largest);
  }

  const auto [dim, ffn_dim, layers] = model_sizes(job.model());
  const double tokens = static_cast<double>(std::ranges::max(shapes_of(job.data()), {}, &Shape::tokens).tokens());
  constexpr double kTextWidth = 4096;
  const double parameters = layers * (8 * dim + 2 * ffn_dim) * dim + (8 * dim + kTextWidth) * dim;
  // What autograd keeps of one block. A rank takes its samples one at a time, so the batch does not count.
  const double block_activations = tokens * (24 * dim + 2 * ffn_dim);
  if (!job.has_pretrain() && !job.has_finetune()) return kFloat * (parameters + block_activations);
  // Weights, gradients and Adam's two moments; the backward pass works on about one more block.
  return kFloat * (4 * parameters + (layers + 1) * block_activations);
}

}  // namespace

void check_inputs(const v1::Job& job, Faults faults) {
  const auto check = [&](const char* key, bool is_given, const std::function<void()>& look) {
    try {
      if (is_given) look();
    } catch (const InputError& error) {
      faults.add(key, error.what());
    }
  };
  const v1::Model& model = job.model();
  const std::string& recordings = job.calibrate().recordings();
  check("output", true, [&] { check_output(job); });
  check("model.base", model.has_base(), [&] { model_sizes(model); });
  check("model.vae", model.has_vae() && model.vae() != "pixels", [&] { resolve_model(model.vae()); });
  check("model.text_encoder", model.has_text_encoder(), [&] { resolve_model(model.text_encoder()); });
  check("data.path", job.has_data(),
        [&] { require_two(find_clips(job).size(), job.data().path(), "clips (.mp4, .mkv, .mov and the like)"); });
  check("data.cache", job.has_data() && fs::path(job.data().cache()).parent_path() != job.output(),
        [&] { check_writable(job.data().cache()); });
  check("calibrate.recordings", !recordings.empty(),
        [&] { require_two(find_recordings(recordings).size(), recordings, "recordings (.safetensors)"); });
  faults.throw_if_any();
}

double memory_per_rank_gib(const v1::Job& job) {
  constexpr double kEngineGib = 0.3;
  return kEngineGib + bytes_per_rank(job) / 0x1p30;
}

}  // namespace sla2
