#include "job/remote/delivery.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <nlohmann/json.hpp>
#include <regex>
#include <set>

#include "base/error.h"
#include "base/files.h"
#include "base/object_address.h"
#include "base/paths.h"
#include "base/shared_folders.h"
#include "base/text.h"
#include "job/output/output_folder.h"
#include "job/output/stored_run.h"
#include "job/remote/object_store.h"

namespace sla2::remote {

namespace fs = std::filesystem;
using Names = StoreFolder::Names;

/// What a folder and an address have in common. A file appears in either whole or not at all.
class Delivery::Place {
 public:
  virtual ~Place() = default;
  virtual std::set<std::string> list() const = 0;
  virtual std::string read(const std::string& name) const = 0;
  virtual void write(const std::string& name, const std::string& contents) const = 0;
  virtual void remove(const Names& names) const = 0;
  virtual void put(const fs::path& folder, const Names& names, const StoreFolder::OnBytes& on_bytes) const = 0;
};

struct Delivery::Contents {
  std::set<std::string> names;
  /// The digests of what the job has put, or was about to.
  std::map<std::string, std::string> recorded;
};

namespace {

constexpr const char* kRecord = "sla2-export.json";
constexpr int kVersion = 1;
constexpr int64_t kMostRecordBytes = 1 << 20;

class InStore : public Delivery::Place {
 public:
  InStore(const std::string& address, const Watch& watch) : address_(address), store_(address, watch) {}

  std::set<std::string> list() const override {
    std::set<std::string> names;
    for (const auto& [name, stamp] : store_.list()) names.insert(name);
    if (store_.as_object()) throw InputError(address_ + " is an object, and no folder");
    return names;
  }
  std::string read(const std::string& name) const override { return store_.read(name, kMostRecordBytes); }
  void write(const std::string& name, const std::string& contents) const override { store_.write(name, contents); }
  void remove(const Names& names) const override { store_.remove(names); }
  void put(const fs::path& folder, const Names& names, const StoreFolder::OnBytes& on_bytes) const override {
    store_.upload(folder, names, on_bytes);
  }

 private:
  std::string address_;
  StoreFolder store_;
};

class OnDisk : public Delivery::Place {
 public:
  OnDisk(fs::path root, const StorageRoots& storage) : root_(std::move(root)), storage_(storage.for_writing()) {}

  // A model's folder is two levels deep.
  std::set<std::string> list() const override {
    check_writable(path_of(""));
    std::set<std::string> names;
    if (!is_there(root_)) return names;
    for (fs::recursive_directory_iterator entry(root_, fs::directory_options::skip_permission_denied), end;
         entry != end; ++entry) {
      if (entry.depth() > 0) entry.disable_recursion_pending();
      if (entry->is_symlink() || !entry->is_directory()) names.insert(entry->path().lexically_relative(root_));
    }
    return names;
  }
  std::string read(const std::string& name) const override { return read_file(path_of(name)); }
  void write(const std::string& name, const std::string& contents) const override {
    create_folders(path_of(name).parent_path());
    write_file(path_of(name), contents);
  }
  void remove(const Names& names) const override {
    for (const std::string& name : names) remove_durably(path_of(name));
  }
  void put(const fs::path& folder, const Names& names, const StoreFolder::OnBytes& on_bytes) const override {
    std::string piece(size_t{1} << 22U, '\0');
    int64_t done = 0;
    for (const std::string& name : names) {
      create_folders(path_of(name).parent_path());
      std::ifstream source(folder / name, std::ios::binary);
      DurableFile copy(path_of(name));
      while (source.read(piece.data(), std::ssize(piece)).gcount() > 0) {
        copy.append(std::string_view(piece).substr(0, source.gcount()));
        on_bytes(done += source.gcount());
      }
      if (!source.eof())
        throw std::system_error(errno, std::generic_category(), "cannot read " + (folder / name).string());
      copy.commit();
    }
  }

 private:
  fs::path path_of(const std::string& name) const {
    fs::path path = name.empty() ? root_ : root_ / name;
    storage_.check(path);
    return path;
  }

  fs::path root_;
  StorageRoots storage_;
};

// Files are put in this order, and removed in the reverse.
enum class Turn { kFirst, kWeights, kIndex };
constexpr std::array kTurns{Turn::kFirst, Turn::kWeights, Turn::kIndex};

Turn turn_of(const std::string& name) {
  if (name == model::kPipelineIndex) return Turn::kIndex;
  const bool is_weights = model::place_in_pipeline(name.substr(0, name.find('/'))) && name.ends_with(".safetensors");
  return is_weights ? Turn::kWeights : Turn::kFirst;
}

// A copy beside the weights of Wan's own layout would be read in their place.
bool shows_a_model(const std::string& name) {
  static const std::regex of_wans_layout("((high|low)_noise_model/)?diffusion_pytorch_model[^/]*");
  return turn_of(name) != Turn::kFirst || std::regex_match(name, of_wans_layout);
}

std::string destination_of(const v1::Job& whole_job, const std::string& variant) {
  const std::string& to = variant_of(whole_job, variant).export_().to();
  return variant.empty() || to != whole_job.export_().to() ? to : fmt::format("{}/variants/{}", to, variant);
}

}  // namespace

Delivery::Delivery(const v1::Job& whole_job, const std::string& variant, StorageRoots storage, Watch watch)
    : to_(destination_of(whole_job, variant)),
      run_(fs::weakly_canonical(variant_folder(whole_job, variant))),
      model_(OutputPaths(whole_job, variant).model()),
      storage_(std::move(storage)),
      watch_(std::move(watch)) {
  if (is_address(to_)) {
    place_ = std::make_unique<InStore>(to_, watch_);
    return;
  }
  if (lies_in(fs::weakly_canonical(to_), fs::weakly_canonical(whole_job.output())))
    throw InputError(to_ + " lies in the job's output folder, which has the model anyway");
  place_ = std::make_unique<OnDisk>(to_, storage_);
}

Delivery::~Delivery() = default;

Delivery::Contents Delivery::look() const {
  Contents contents{.names = place_->list()};
  if (!contents.names.contains(kRecord)) {
    const auto model = std::ranges::find_if(contents.names, shows_a_model);
    if (model == contents.names.end()) return contents;
    throw InputError(fmt::format("{} holds a model already ({}); choose another place", to_, printable(*model)));
  }
  try {
    const auto record = nlohmann::json::parse(place_->read(kRecord));
    if (record.at("format_version") != kVersion)
      throw InputError(fmt::format("{}/{} is of a later format; upgrade sla2", to_, kRecord));
    if (const auto run = record.at("run").get<std::string>(); run != run_)
      throw InputError(fmt::format("{} holds the export of {}; choose another place", to_, printable(run)));
    record.at("files").get_to(contents.recorded);
    return contents;
  } catch (const nlohmann::json::exception&) {
    throw InputError(fmt::format("{}/{} is damaged; remove the model there, or choose another place", to_, kRecord));
  }
}

void Delivery::check() const {
  const Contents there = look();
  const auto is_left = [&](const auto& file) { return there.names.contains(file.first); };
  if (holds_a_job(run_) || std::ranges::none_of(there.recorded, is_left)) return;
  // It may be all that is left of that job.
  throw InputError(fmt::format("{} holds the export of an earlier job in {}; remove it, or choose another place", to_,
                               run_.string()));
}

bool Delivery::stands() const {
  const Contents there = look();
  return !there.recorded.empty() &&
         std::ranges::all_of(there.recorded, [&](const auto& file) { return there.names.contains(file.first); });
}

void Delivery::send(const Artifacts& artifacts, const Fence& fence) const {
  Contents there = look();
  std::map<std::string, std::string> files;
  for (const fs::directory_entry& entry : fs::recursive_directory_iterator(model_)) {
    if (entry.is_directory() || entry.path().filename().string().starts_with('.')) continue;
    // Whoever can write to the output folder could link to a worker's own files.
    storage_.check(entry);
    const std::string name = entry.path().lexically_relative(model_);
    if (there.names.contains(name) && !there.recorded.contains(name))
      throw InputError(fmt::format("{} has a {} that is not this job's; choose another place", to_, printable(name)));
    files[name] = artifacts.input("model", entry, {entry}).digest();
  }
  const auto is_there_already = [&](const auto& file) {
    const auto recorded = there.recorded.find(file.first);
    return there.names.contains(file.first) && recorded != there.recorded.end() && recorded->second == file.second;
  };
  const bool others_stand = std::ranges::all_of(
      files, [&](const auto& file) { return turn_of(file.first) != Turn::kFirst || is_there_already(file); });
  // Weights beside other settings than their own would load, and be wrong.
  const bool weights_stand = others_stand && files == there.recorded;
  for (const Turn turn : kTurns | std::views::reverse) {
    Names stale;
    for (const auto& [name, digest] : there.recorded) {
      const bool stays = turn == Turn::kFirst ? files.contains(name) && files.at(name) == digest : weights_stand;
      if (turn_of(name) == turn && !stays && there.names.erase(name) > 0) stale.push_back(name);
    }
    stop_if_replaced(fence);
    place_->remove(stale);
  }
  const nlohmann::ordered_json record{{"format_version", kVersion}, {"run", run_.string()}, {"files", files}};
  place_->write(kRecord, record.dump(2) + "\n");

  std::map<Turn, Names> missing;
  std::map<Turn, int64_t> bytes;
  for (const auto& [name, digest] : files) {
    if (there.names.contains(name)) continue;
    missing[turn_of(name)].push_back(name);
    bytes[turn_of(name)] += static_cast<int64_t>(fs::file_size(model_ / name));
  }
  Meter meter("copying the model to " + to_, bytes[Turn::kFirst] + bytes[Turn::kWeights] + bytes[Turn::kIndex], watch_);
  int64_t done = 0;
  for (const Turn turn : kTurns) {
    stop_if_replaced(fence);
    place_->put(model_, missing[turn], [&](int64_t moved) {
      stop_if_replaced(fence);
      meter.show(done + std::min(moved, bytes[turn]));
    });
    meter.show(done += bytes[turn]);
  }
}

}  // namespace sla2::remote
