#include "model/files/part_files.h"

#include <fmt/format.h>

#include <map>
#include <regex>
#include <set>

#include "base/digest.h"
#include "base/error.h"
#include "model/files/hub_cache.h"
#include "model/files/json_file.h"
#include "model/files/mapped_file.h"
#include "model/files/tensor_index.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kSourceVersion = 1;

std::optional<fs::path> first_in(const fs::path& folder, std::initializer_list<const char*> names) {
  for (const char* name : names) {
    // A link whose target is gone counts, so that the error names it.
    if (fs::exists(fs::symlink_status(folder / name))) return folder / name;
  }
  return std::nullopt;
}

fs::path locate(fs::path root, Part part) {
  if (!root.has_filename()) root = root.parent_path();
  if (part == Part::kDit) {
    return first_in(root, {"transformer", "transformer_2", "high_noise_model", "low_noise_model", "diffusion_models",
                           "split_files/diffusion_models"})
        .value_or(root);
  }
  // A model that is given by its DiT keeps its other parts nearby.
  if (place_in_pipeline(root) || root.filename() == "high_noise_model" || root.filename() == "low_noise_model") {
    root = root.parent_path();
  } else if (root.parent_path().filename() == "diffusion_models") {
    root = root.parent_path().parent_path();
  }
  if (part == Part::kCodec) {
    return first_in(root, {"vae", "Wan2.1_VAE.pth", "Wan2.1_VAE.safetensors", "Wan2.2_VAE.pth",
                           "Wan2.2_VAE.safetensors", "split_files/vae"})
        .value_or(root);
  }
  return first_in(root, {"text_encoder", "models_t5_umt5-xxl-enc-bf16.pth", "models_t5_umt5-xxl-enc-bf16.safetensors",
                         "text_encoders", "split_files/text_encoders"})
      .value_or(root);
}

// For a name such as model-00002-of-00006.safetensors, all six. For any other, that name.
std::set<std::string> shard_names(const std::string& name) {
  static const std::regex pattern(R"((.*)-\d{5}-of-(\d{5})\.safetensors)");
  std::smatch match;
  if (!std::regex_match(name, match, pattern)) return {name};
  std::set<std::string> names = {name};
  for (int shard = std::stoi(match.str(2)); shard >= 1; --shard) {
    names.insert(fmt::format("{}-{:05}-of-{}.safetensors", match.str(1), shard, match.str(2)));
  }
  return names;
}

std::set<std::string> indexed_names(const fs::path& index) {
  std::set<std::string> names;
  for (const auto& [tensor, name] : JsonFile(index).get<std::map<std::string, std::string>>("weight_map")) {
    if (name.find('/') != std::string::npos) {
      throw InputError(fmt::format("{} names a shard outside its folder: {}", index.string(), excerpt(name)));
    }
    names.insert(name);
  }
  return names;
}

std::set<std::string> unindexed_names(const fs::path& folder) {
  if (const auto usual = first_in(folder, {"diffusion_pytorch_model.safetensors", "model.safetensors",
                                           "diffusion_pytorch_model.bin", "pytorch_model.bin"})) {
    return {usual->filename()};
  }
  std::set<std::string> found;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder)) {
    const std::string name = entry.path().filename();
    if (name.ends_with(".safetensors") && !name.starts_with('.')) found.insert(*shard_names(name).begin());
  }
  if (found.size() > 1) {
    throw InputError(
        fmt::format("{} holds several models ({}); give the path of one", folder.string(), fmt::join(found, ", ")));
  }
  return found.empty() ? found : shard_names(*found.begin());
}

}  // namespace

std::optional<size_t> place_in_pipeline(const fs::path& transformer) {
  for (const size_t part : {0, 1}) {
    if (transformer.filename() == transformer_folder({}, part)) return part;
  }
  return std::nullopt;
}

PartFiles::PartFiles(const std::string& source, Part part)
    : location_(locate(resolve_model(source), part)), part_(part) {
  if (part == Part::kTextEncoder) named_in_ = first_in(location_, {"source.json"});
  if (!named_in_) return;
  const JsonFile file(*named_in_);
  check_format_version(file.path(), file.get<int64_t>("format_version"), kSourceVersion);
  const auto name = file.get<std::string>("name");
  if (!is_hub_name(name)) throw InputError(file.path().string() + " needs a name such as google/umt5-xxl");
  location_ = locate(cached_model(name), part);
}

std::optional<fs::path> PartFiles::config() const {
  // The config.json beside any other file is about something else.
  const std::string name = location_.filename();
  const bool beside = fs::is_regular_file(location_) &&
                      (name.starts_with("diffusion_pytorch_model") || name.starts_with("model.safetensors"));
  return first_in(beside ? location_.parent_path() : location_, {"config.json"});
}

std::optional<fs::path> PartFiles::tokenizer() const {
  if (part_ != Part::kTextEncoder) return std::nullopt;
  return first_in(fs::is_directory(location_) ? location_ : location_.parent_path(),
                  {"spiece.model", "google/umt5-xxl/spiece.model", "../tokenizer/spiece.model", "tokenizer.json",
                   "../tokenizer/tokenizer.json"});
}

std::optional<fs::path> PartFiles::shard_index() const {
  if (location_.string().ends_with(".index.json")) return location_;
  return first_in(location_, {"diffusion_pytorch_model.safetensors.index.json", "model.safetensors.index.json"});
}

std::vector<fs::path> PartFiles::weights() const {
  const bool is_folder = fs::is_directory(location_);
  const fs::path folder = is_folder ? location_ : location_.parent_path();
  const std::optional<fs::path> index = shard_index();
  const std::set<std::string> names = index       ? indexed_names(*index)
                                      : is_folder ? unindexed_names(folder)
                                                  : shard_names(location_.filename());
  std::vector<fs::path> files;
  for (const std::string& name : names) {
    if (names.size() > 1 && !fs::exists(folder / name)) {
      throw InputError(fmt::format("{} lacks the shard {}; download it again", folder.string(), excerpt(name)));
    }
    files.push_back(folder / name);
  }
  return files;
}

std::vector<fs::path> PartFiles::all() const {
  std::vector<fs::path> files = weights();
  if (files.empty()) throw InputError(fmt::format("{} holds no weights", location_.string()));
  for (const std::optional<fs::path>& file : {config(), tokenizer()}) {
    if (file) files.push_back(*file);
  }
  return files;
}

std::string PartFiles::sampled_digest() const {
  constexpr size_t kSamples = 64;
  constexpr size_t kSampleBytes = 16384;
  uint64_t hash = 0;
  for (const fs::path& path : all()) {
    const MappedFile file(path);
    const size_t size = file.bytes().size();
    hash += size;
    for (size_t offset = 0; offset < size; offset += std::max(kSampleBytes, size / kSamples)) {
      const std::string_view sample = file.bytes().substr(offset, kSampleBytes);
      hash = seeded_hash(sample, hash);
    }
  }
  return fmt::format("{:016x}", hash);
}

}  // namespace sla2::model
