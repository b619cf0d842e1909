#include "worker/engine/data/dataset.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <utility>

#include "base/digest.h"
#include "base/error.h"
#include "worker/engine/data/cache.h"

namespace sla2::data {
namespace {

std::string name_of(const Entry& entry) {
  return entry.start == 0 ? entry.name : fmt::format("{} at {:.2f} s", entry.name, entry.start);
}

Encoded read_prepared(const Cache& cache, const std::string& key, const std::string& name) {
  try {
    return cache.read(key);
  } catch (const InputError& error) {
    throw InputError(
        fmt::format("the cache has lost {} since it was prepared ({}); run the job again", name, error.what()));
  }
}

}  // namespace

Dataset::Dataset(Manifest manifest, std::filesystem::path cache)
    : manifest_(std::make_shared<const Manifest>(std::move(manifest))), cache_(std::move(cache)) {
  if (manifest_->training.empty()) throw InputError("the prepared data has no clip to train on");
}

std::string Dataset::training_name(int64_t index) const { return name_of(manifest_->training.at(index)); }

std::string Dataset::held_out_digest() const {
  std::string keys = model::format_grid(grid());
  for (const Entry& entry : manifest_->held_out) keys += " " + entry.latents + " " + entry.text + entry.picture;
  return digest(keys);
}

at::Tensor Dataset::empty_text() const {
  return read_prepared(Cache(cache_), manifest_->empty_text, "the empty caption").tensor;
}

model::Grid Dataset::grid() const {
  std::map<Shape, int64_t> counts;
  for (const Entry& entry : manifest_->training) ++counts[entry.shape];
  const auto weight = [](const auto& count) { return std::pair(count.first.frames > 1, count.second); };
  return std::ranges::max_element(counts, {}, weight)->first.grid(space());
}

Sample Dataset::read(const Entry& entry) const {
  Sample sample = read_prompt(entry);
  sample.latents = read_prepared(Cache(cache_), entry.latents, sample.name).tensor;
  return sample;
}

Sample Dataset::read_prompt(const Entry& entry) const {
  const std::string name = name_of(entry);
  Encoded text = read_prepared(Cache(cache_), entry.text, name);
  return {name,
          {},
          std::move(text.tensor),
          std::move(text.caption),
          entry.picture.empty() ? at::Tensor() : read_prepared(Cache(cache_), entry.picture, name).tensor};
}

}  // namespace sla2::data
