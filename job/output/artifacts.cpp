#include "job/output/artifacts.h"

#include <spdlog/spdlog.h>
#include <unistd.h>

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr int kVersion = 1;
constexpr uintmax_t kLargeBytes = 1U << 20U;

bool has_digest(const ArtifactList& products, const std::string& path, const std::string& digest) {
  return std::ranges::any_of(products,
                             [&](const v1::Artifact& one) { return one.path() == path && one.digest() == digest; });
}

// For a folder that is not there yet, or may only be read: `sla2 check` asks for a model's digest many times.
std::string digest_once(const fs::path& file, const std::string& key) {
  thread_local std::map<std::string, std::string> known;
  if (!key.empty() && known.contains(key)) return known.at(key);
  spdlog::info("taking the digest of {}", printable(file.string()));
  return known[key] = digest_file(file);
}

}  // namespace

Artifacts::Artifacts(const Path& root, StorageRoots storage)
    : root_(root), remembered_(OutputPaths::digests(root)), storage_(std::move(storage)) {}

v1::Artifact Artifacts::input(const std::string& role, const Path& location, const std::vector<Path>& files) const {
  std::string digests;
  for (const Path& file : files) {
    if (!fs::is_regular_file(file)) {
      throw InputError(fmt::format("{} is missing, which is part of the {}", printable(file.string()), role));
    }
    digests += digest_of(file);
  }
  v1::Artifact artifact;
  artifact.set_role(role);
  artifact.set_path(name_of(location));
  artifact.set_digest(files.size() == 1 ? digests : digest(digests));
  return artifact;
}

void Artifacts::add_products(const Path& path, bool with_digests, ArtifactList& products) const {
  if (fs::is_directory(path)) {
    std::vector<Path> entries{fs::directory_iterator(path), fs::directory_iterator()};
    std::ranges::sort(entries);
    for (const Path& entry : entries) {
      // No task publishes any of these.
      const std::string name = entry.filename();
      if (name.starts_with('.') || name != printable(name) || (fs::is_symlink(entry) && fs::is_directory(entry)))
        continue;
      add_products(entry, with_digests, products);
    }
  } else if (fs::is_regular_file(path) && std::ranges::count(products, name_of(path), &v1::Artifact::path) == 0) {
    v1::Artifact& product = *products.Add();
    product.set_path(name_of(path));
    if (with_digests) product.set_digest(digest_of(path));
  }
}

bool Artifacts::lists(const ArtifactList& products, const Path& path) const {
  return std::ranges::any_of(products, [&](const v1::Artifact& product) { return lies_in(locate(product), path); });
}

std::vector<std::string> Artifacts::faults(const ArtifactList& products, const Path& path) const {
  std::vector<std::string> faults;
  for (const v1::Artifact& product : products) {
    const Path file = locate(product);
    if (!lies_in(file, path)) continue;
    // The list comes from a file that the job's user can write.
    if (!product.digest().empty()) storage_.check(file);
    if (!fs::is_regular_file(file)) {
      faults.push_back(printable(file.string()) + " is missing");
    } else if (!product.digest().empty() && !has_digest(products, product.path(), digest_of(file))) {
      faults.push_back(printable(file.string()) + " has changed since it was written");
    }
  }
  return faults;
}

std::string Artifacts::digest_of(const Path& file) const {
  if (fs::file_size(file) < kLargeBytes) return digest_file(file);
  // A file that was just published would otherwise be read again by the next task.
  for (int waits = 0; waits < 40 && is_fresh(file); ++waits) std::this_thread::sleep_for(std::chrono::milliseconds(60));
  const bool may_remember = !is_fresh(file);
  const std::string stamp = stamp_of(file);
  const Path note = remembered_ / fmt::format("{}-{}.json", kVersion, digest(fs::canonical(file).native()));
  const auto noted = [&](const std::string& value) {
    return nlohmann::json{
        {"format_version", kVersion}, {"stamp", stamp}, {"digest", value}, {"checksum", digest(value)}};
  };
  if (fs::exists(note)) {
    const nlohmann::json known = nlohmann::json::parse(read_file(note), nullptr, /*allow_exceptions=*/false);
    if (known.contains("digest") && known["digest"].is_string() && known == noted(known["digest"]))
      return known["digest"];
  }
  const std::string value = digest_once(file, may_remember ? note.filename().string() + stamp : "");
  if (may_remember && access(root_.c_str(), W_OK) == 0) {
    create_folders(remembered_);
    write_file(note, noted(value).dump());
  }
  return value;
}

std::string Artifacts::name_of(const Path& path) const {
  return printable((lies_in(path, root_) ? path.lexically_relative(root_) : path).string());
}

std::string Artifacts::describe(const v1::Artifact& input) const {
  return fmt::format("the {}, {}", input.role(), printable(locate(input).string()));
}

const v1::Artifact* find_changed(const ArtifactList& recorded, const ArtifactList& present) {
  for (const v1::Artifact& input : recorded) {
    const v1::Artifact* now = find_role(present, input.role());
    if (now == nullptr || input.role() == kClips || now->digest().empty() || input.digest().empty()) continue;
    if (now->digest() != input.digest()) return now;
  }
  return nullptr;
}

const v1::Artifact* find_role(const ArtifactList& artifacts, const std::string& role) {
  const auto found = std::ranges::find(artifacts, role, &v1::Artifact::role);
  return found == artifacts.end() ? nullptr : &*found;
}

}  // namespace sla2
