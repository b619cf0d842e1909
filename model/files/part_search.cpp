#include "model/files/part_search.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "base/text.h"
#include "model/files/contents.h"
#include "model/files/limits.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;
using Names = std::vector<const char*>;

const Names kTransformerFolders{"transformer",     "transformer_2", "high_noise_model",
                                "low_noise_model", "HighNoise",     "LowNoise"};
const Names kEndings{".safetensors", ".sft", ".pth", ".pt", ".ckpt", ".bin", ".gguf"};

// unet/ and clip/ are ComfyUI's older names, which it still reads.
Names comfyui_folders(Part part) {
  if (part == Part::kDit) return {"diffusion_models", "unet", "checkpoints"};
  return part == Part::kCodec ? Names{"vae"} : Names{"text_encoders", "clip"};
}

bool is_one_of(const fs::path& name, const Names& names) {
  return std::ranges::any_of(names, [&](const char* one) { return name == one; });
}

// Not checkpoints/: a trainer's folder of that name has the steps of a run below it.
bool is_sorted_into_subfolders(const fs::path& folder) {
  return is_one_of(folder.filename(), {"diffusion_models", "unet", "vae", "text_encoders", "clip"});
}

// Where a model's folder may have the part, in order. The Comfy-Org repositories have ComfyUI's folders in
// split_files/.
std::vector<fs::path> places_in(const fs::path& home, Part part) {
  std::vector<fs::path> places;
  if (part == Part::kTextEncoder) {
    for (const char* name :
         {"text_encoder", "models_t5_umt5-xxl-enc-bf16.pth", "models_t5_umt5-xxl-enc-bf16.safetensors"})
      places.push_back(home / name);
  } else if (part == Part::kCodec) {
    for (const char* name :
         {"vae", "Wan2.1_VAE.pth", "Wan2.1_VAE.safetensors", "Wan2.2_VAE.pth", "Wan2.2_VAE.safetensors"})
      places.push_back(home / name);
  }
  for (const fs::path& models : {home, home / "split_files", home / "models"}) {
    for (const char* name : comfyui_folders(part)) places.push_back(models / name);
  }
  std::erase_if(places, [](const fs::path& place) {
    std::error_code unreadable;
    return !fs::exists(fs::symlink_status(place, unreadable));
  });
  return places;
}

// Such a folder is one part, and its files count for it together. In ComfyUI's, a usual name is just another download.
bool is_described(const fs::path& folder) {
  return first_in(folder, {"config.json", "source.json", "pixels.json", "sampling.json", "scheduler"}) ||
         first_in(folder, kUsualIndexes) || (first_in(folder, kUsualWeights) && !is_sorted_into_subfolders(folder));
}

class Walk {
 public:
  Walk(const fs::path& top, const StorageRoots& storage) : top_(top), storage_(storage) {
    enter(top, is_sorted_into_subfolders(top) ? kDeepestSubfolder : 0);
  }

  std::vector<fs::path> files() const { return {files_.begin(), files_.end()}; }

 private:
  // Links are followed, as ComfyUI does, but a folder or file that has two names counts once.
  bool is_new(const fs::path& path) {
    if (seen_.size() > kMostSearched) {
      throw InputError(
          fmt::format("{} has more folders and files of weights than the limit of {}; name each part's file",
                      top_.string(), kMostSearched));
    }
    std::error_code dangling;
    const fs::path target = fs::canonical(path, dangling);
    return seen_.insert(dangling ? path : target).second;
  }

  void enter(const fs::path& folder, int levels) {
    storage_.check(folder);
    if (!is_new(folder)) return;
    std::error_code unreadable;
    std::set<fs::path> files;
    std::set<fs::path> folders;
    for (const fs::directory_entry& entry : fs::directory_iterator(folder, unreadable)) {
      if (entry.path().filename().string().starts_with('.')) continue;
      const bool is_named_as_weights = is_one_of(lower_case(entry.path().extension()), kEndings);
      if ((is_named_as_weights || levels > 0) && entry.is_symlink(unreadable)) storage_.check(entry);
      if (entry.is_directory(unreadable)) {
        if (levels > 0) folders.insert(entry);
      } else if (is_named_as_weights) {
        files.insert(entry);
      }
    }
    std::set<fs::path> known_shards;
    for (const fs::path& file : files) {
      if (!is_new(file) || known_shards.contains(file)) continue;
      const std::vector<fs::path> shards = shards_of(file);
      // Where a shard is missing, those after it were not listed with the first.
      if (!known_shards.contains(shards.front())) files_.insert(file);
      known_shards.insert(shards.begin(), shards.end());
    }
    for (const fs::path& below : folders) enter(below, levels - 1);
  }

  fs::path top_;
  const StorageRoots& storage_;
  std::set<fs::path> seen_;
  std::set<fs::path> files_;
};

bool would_do(const fs::path& file, Part part, int64_t latent_channels) {
  const Contents contents = contents_of(file);
  if (!contents.parts.contains(part)) return false;
  if (part == Part::kDit) return true;
  // The parts in another model's checkpoint may have been tuned with it.
  if (contents.parts.contains(Part::kDit)) return false;
  if (part == Part::kTextEncoder) return contents.is_umt5;
  // Qwen-Image's VAE has the very tensors of Wan2.1's, with a decoder that was tuned for still pictures.
  return lower_case(file.filename()).find("qwen") == std::string::npos &&
         (latent_channels == 0 || contents.latent_channels == latent_channels);
}

// The place itself if it leaves a choice, and nothing if it lacks the part.
std::optional<fs::path> found_in(const fs::path& place, Part part, int64_t latent_channels,
                                 const StorageRoots& storage) {
  const std::vector<fs::path> files = files_holding(place, part, latent_channels, storage);
  if (files.empty()) return std::nullopt;
  return files.size() == 1 ? files.front() : place;
}

// Where the part should have been: best a place with files whose faults can be told.
fs::path likeliest(const std::vector<fs::path>& places, const fs::path& otherwise, const StorageRoots& storage) {
  const auto filled =
      std::ranges::find_if(places, [&](const fs::path& place) { return !weight_files_in(place, storage).empty(); });
  return filled != places.end() ? *filled : places.empty() ? otherwise : places.front();
}

fs::path locate_transformer(const fs::path& given, const StorageRoots& storage) {
  if (!fs::is_directory(given)) return given;
  if (const std::optional<fs::path> folder = first_in(given, kTransformerFolders)) return *folder;
  const bool is_sorted = first_in(given, {"diffusion_models", "split_files/diffusion_models"}).has_value();
  if (is_described(given) && !is_sorted) return given;
  std::vector<fs::path> places = places_in(given, Part::kDit);
  places.insert(is_sorted ? places.end() : places.begin(), given);
  for (const fs::path& place : places) {
    if (place != given && is_described(place)) return place;
    if (const std::optional<fs::path> found = found_in(place, Part::kDit, 0, storage)) return *found;
  }
  return likeliest(places, given, storage);
}

// ComfyUI's folder that a transformer lies in, or below.
std::optional<fs::path> comfyui_folder_around(fs::path path) {
  for (int level = 0; level <= kDeepestSubfolder + 1; ++level, path = path.parent_path()) {
    if (is_one_of(path.filename(), comfyui_folders(Part::kDit))) return path;
  }
  return std::nullopt;
}

// The folders in which a model has its other parts, from the nearest. `given` names it, or its transformer.
std::vector<fs::path> homes_of(const fs::path& given, bool has_transformer) {
  const fs::path folder = fs::is_directory(given) ? given : given.parent_path();
  std::vector<fs::path> homes{is_one_of(folder.filename(), kTransformerFolders) ? folder.parent_path() : folder};
  if (const std::optional<fs::path> comfyui = comfyui_folder_around(folder); comfyui && has_transformer)
    homes.push_back(comfyui->parent_path());
  return homes;
}

// Whether a file's own parts go first. As in ComfyUI, one in diffusion_models/ goes with those in the folders beside
// that; and a model's folder that has a place for a part means that one.
bool is_checkpoint(const fs::path& transformer, const fs::path& given) {
  const fs::path folder = transformer.parent_path().filename();
  return folder == "checkpoints" || (transformer == given && folder != "diffusion_models");
}

fs::path locate_other_part(const fs::path& given, Part part, const StorageRoots& storage) {
  // A diffusers pipeline is known without opening its weights.
  if (const std::vector<fs::path> own = places_in(given, part); !own.empty() && is_described(own.front()))
    return own.front();
  const fs::path transformer = locate_transformer(given, storage);
  const std::vector<fs::path> transformers = files_holding(transformer, Part::kDit, 0, storage);
  if (transformers.empty() && !fs::is_directory(given)) return given;
  const Contents model = transformers.empty() ? Contents() : contents_of(transformers.front());
  const bool has_its_own = model.parts.contains(part);
  if (has_its_own && is_checkpoint(transformers.front(), given)) return transformers.front();

  std::vector<fs::path> tried;
  const std::vector<fs::path> homes = homes_of(given, !transformers.empty());
  for (const fs::path& home : homes) {
    for (const fs::path& place : places_in(home, part)) {
      if (is_described(place)) return place;
      if (const std::optional<fs::path> found = found_in(place, part, model.latent_channels, storage)) return *found;
      tried.push_back(place);
    }
    // A config.json there is the transformer's, if there is one.
    if (transformers.empty() && is_described(home)) break;
    // Loose files count beside the transformer, unless that is in the folder that ComfyUI has for those alone.
    if (has_its_own || home != homes.front() || home.filename() == "diffusion_models") continue;
    if (const std::optional<fs::path> found = found_in(home, part, model.latent_channels, storage)) return *found;
  }
  return has_its_own ? transformers.front()
                     : likeliest(tried, fs::is_directory(given) ? homes.front() : given, storage);
}

}  // namespace

fs::path locate_part(fs::path given, Part part, const StorageRoots& storage) {
  if (!given.has_filename()) given = given.parent_path();
  return part == Part::kDit ? locate_transformer(given, storage) : locate_other_part(given, part, storage);
}

std::vector<fs::path> weight_files_in(const fs::path& folder, const StorageRoots& storage) {
  storage.check(folder);
  if (fs::is_directory(folder)) return Walk(folder, storage).files();
  if (storage.is_confined()) {
    for (const fs::path& shard : shards_of(folder)) storage.check(shard);
  }
  return {folder};
}

std::vector<fs::path> files_holding(const fs::path& folder, Part part, int64_t latent_channels,
                                    const StorageRoots& storage) {
  std::map<std::pair<ptrdiff_t, bool>, std::vector<fs::path>> by_rank;
  for (const fs::path& file : weight_files_in(folder, storage))
    by_rank[{std::distance(file.begin(), file.end()), file.extension() != ".safetensors"}].push_back(file);
  for (auto& [rank, files] : by_rank) {
    std::erase_if(files, [&](const fs::path& file) { return !would_do(file, part, latent_channels); });
    if (!files.empty()) return files;
  }
  return {};
}

std::optional<fs::path> first_in(const fs::path& folder, const Names& names) {
  for (const char* name : names) {
    // A link whose target is gone counts, so that the error names it.
    if (fs::exists(fs::symlink_status(folder / name))) return folder / name;
  }
  return std::nullopt;
}

}  // namespace sla2::model
