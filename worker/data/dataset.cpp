#include "worker/data/dataset.h"

#include <algorithm>
#include <map>
#include <utility>

#include "common/error.h"
#include "worker/data/cache.h"

namespace sla2::data {

Dataset::Dataset(Manifest manifest, std::filesystem::path cache)
    : manifest_(std::move(manifest)), cache_(std::move(cache)) {
  if (manifest_.training.empty()) throw InputError("the prepared data has no clip to train on");
}

model::Grid Dataset::grid() const {
  std::map<Shape, int64_t> counts;
  for (const Entry& entry : manifest_.training) ++counts[entry.shape];
  const auto commonest = std::ranges::max_element(counts, {}, [](const auto& count) { return count.second; });
  const auto [frames, rows, columns] = commonest->first.grid();
  return {frames, rows, columns};
}

Sample Dataset::read(const Entry& entry) const {
  const Cache cache(cache_);
  try {
    return {.name = entry.name, .latents = cache.read(entry.latents), .text = cache.read(entry.text)};
  } catch (const InputError& error) {
    throw InputError("the cache has lost " + entry.name + " since it was prepared: " + error.what());
  }
}

}  // namespace sla2::data
