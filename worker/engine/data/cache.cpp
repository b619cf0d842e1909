#include "worker/engine/data/cache.h"

#include <fcntl.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <charconv>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"
#include "base/object_address.h"
#include "base/shared_folders.h"
#include "model/files/safetensors.h"
#include "worker/engine/data/newer_format.h"

namespace sla2::data {
namespace {

// Part of every key too, so that versions of sla2 that share a cache never meet each other's entries.
constexpr int kVersion = 1;
constexpr const char* kTensor = "value";

std::string checksum(const at::Tensor& contiguous, const std::string& caption) {
  const std::string values = digest({static_cast<const char*>(contiguous.const_data_ptr()), contiguous.nbytes()});
  return digest(c10::str(values, contiguous.scalar_type(), contiguous.sizes(), caption));
}

Encoded read_entry(const std::filesystem::path& path) {
  model::TensorFile file = model::read_safetensors(path);
  const std::string& label = file.metadata["format_version"];
  int version = 0;
  std::from_chars(label.data(), label.data() + label.size(), version);
  if (version > kVersion) throw NewerFormat(path.string(), version, kVersion);
  const std::string& caption = file.metadata["caption"];
  if (version != kVersion || !file.tensors.contains(kTensor) ||
      checksum(file.tensors.at(kTensor), caption) != file.metadata["checksum"]) {
    throw InputError(path.string() + " is damaged");
  }
  return {file.tensors.at(kTensor).clone(), caption};
}

}  // namespace

std::string Cache::key(std::string_view kind, const std::vector<std::string>& sources) {
  std::string all = fmt::format("{} {}", kVersion, kind);
  for (const std::string& source : sources) all += digest(source);
  return fmt::format("{}/{}", kind, digest(all));
}

Encoded Cache::read(const std::string& key) const {
  if (!stays_below(key)) throw InputError("the list of prepared clips is damaged: it names " + path_of(key).string());
  const std::filesystem::path path = path_of(key);
  // Another rank may just have written it.
  if (!std::filesystem::exists(path)) look_again(path);
  try {
    return read_entry(path);
  } catch (const InputError&) {
    // Preparing trusts an entry whose times have not changed, and a decaying disk changes none.
    utimensat(AT_FDCWD, path.c_str(), nullptr, 0);
    throw;
  }
}

bool Cache::holds(const std::string& key) const {
  if (!std::filesystem::exists(path_of(key))) return false;
  try {
    read(key);
    return true;
  } catch (const NewerFormat&) {
    throw;
  } catch (const InputError& error) {
    spdlog::warn("{}; encoding it again", error.what());
    return false;
  }
}

void Cache::write(const std::string& key, const Encoded& encoded) const {
  const at::Tensor tensor = encoded.tensor.contiguous();
  const std::filesystem::path path = path_of(key);
  create_folders(path.parent_path());
  model::write_safetensors(path, {.tensors = {{kTensor, tensor}},
                                  .metadata = {{"format_version", std::to_string(kVersion)},
                                               {"caption", encoded.caption},
                                               {"checksum", checksum(tensor, encoded.caption)}}});
}

}  // namespace sla2::data
