#include "worker/data/cache.h"

#include <spdlog/spdlog.h>

#include "common/error.h"
#include "common/files.h"
#include "model/safetensors.h"
#include "worker/data/digest.h"

namespace sla2::data {
namespace {

// Part of every key too, so that versions of sla2 that share a cache never meet each other's entries.
constexpr const char* kVersion = "1";
constexpr const char* kTensor = "value";

std::string checksum(const at::Tensor& contiguous) {
  return digest({static_cast<const char*>(contiguous.const_data_ptr()), contiguous.nbytes()});
}

}  // namespace

std::string Cache::key(std::string_view kind, const std::vector<std::string>& sources) {
  std::string all = kVersion;
  for (const std::string& source : sources) all += digest(source);
  return fmt::format("{}/{}", kind, digest(all));
}

at::Tensor Cache::read(const std::string& key) const {
  const std::filesystem::path path = path_of(key);
  model::TensorFile file = model::read_safetensors(path);
  if (file.metadata["format_version"] != kVersion) {
    throw InputError(fmt::format("{} has format version '{}', and this sla2 reads version {}", path.string(),
                                 file.metadata["format_version"], kVersion));
  }
  if (!file.tensors.contains(kTensor) || checksum(file.tensors.at(kTensor)) != file.metadata["checksum"]) {
    throw InputError(path.string() + " is damaged");
  }
  return file.tensors.at(kTensor).clone();
}

at::Tensor Cache::read_or_make(const std::string& key, const std::function<at::Tensor()>& make) const {
  const std::filesystem::path path = path_of(key);
  try {
    if (std::filesystem::exists(path)) return read(key);
  } catch (const InputError& error) {
    spdlog::warn("{}; encoding it again", error.what());
  }
  at::Tensor tensor = make().contiguous();
  create_folders(path.parent_path());
  model::write_safetensors(path, {.tensors = {{kTensor, tensor}},
                                  .metadata = {{"format_version", kVersion}, {"checksum", checksum(tensor)}}});
  return tensor;
}

}  // namespace sla2::data
