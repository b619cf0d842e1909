#include "job/preflight/remote_inputs.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <map>

#include "base/error.h"
#include "base/files.h"
#include "base/input_limit.h"
#include "base/object_address.h"
#include "base/wording.h"
#include "job/clips/input_files.h"
#include "job/output/staged_copies.h"
#include "job/remote/delivery.h"
#include "job/remote/hub.h"
#include "job/remote/mirror.h"
#include "job/remote/staging.h"
#include "model/files/hub_cache.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using remote::Listing;
using remote::Neighbours;
using remote::StoreFolder;

// Far more than the header of any Wan model.
constexpr int64_t kHeaderBytes = 2 << 20;
constexpr int64_t kMostSettingsBytes = 64 << 20;

// A temporary folder, which goes with this.
class Scratch {
 public:
  Scratch() : path_(fs::temp_directory_path() / ("sla2-" + random_id())) {
    fs::create_directory(path_);
    fs::permissions(path_, fs::perms::owner_all);
  }
  ~Scratch() {
    std::error_code ignored;
    fs::remove_all(path_, ignored);
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  const fs::path& path() const { return path_; }

 private:
  fs::path path_;
};

// The model's settings, and of the weights that stand in for settings only the headers.
void download_outline(const std::string& address, const fs::path& copy) {
  const remote::Watch watch;
  const Listing listing = remote::list_address(address, Neighbours::kNone, watch);
  const StoreFolder store(listing.folder, watch);
  const fs::path root = listing.root_of(copy);
  const bool has_config = std::ranges::any_of(
      listing.objects, [](const auto& object) { return fs::path(object.first).filename() == "config.json"; });
  StoreFolder::Names settings;
  for (const auto& [name, stamp] : listing.objects) {
    const fs::path file = root / name;
    fs::create_directories(file.parent_path());
    if (name.ends_with(".safetensors") && (!has_config || name.starts_with("sla2"))) {
      write_file(file, store.read(name, kHeaderBytes));
      fs::resize_file(file, stamp.bytes);
    } else if (name.ends_with(".json") && !name.ends_with(".index.json") && stamp.bytes < kMostSettingsBytes) {
      settings.push_back(name);
    }
  }
  store.download(settings, root, {});
}

fs::path stand_in_for_base(const v1::Job& job, const fs::path& root, const v1::Rerun& rerun) {
  thread_local std::map<std::string, Scratch> outlines;
  const std::string& base = job.model().base();
  // A job comes before its variants, which mostly have its base.
  if (job.output() == root) outlines.clear();
  if (remote::keeps_copy(base, root, rerun)) return StagedCopies(root).model(base);
  fs::path copy = outlines[base].path() / fs::path(base).filename();
  if (job.output() == root || !fs::exists(copy)) download_outline(base, copy);
  return copy;
}

// Somebody waits for a check, so a server that fails is a fault at once.
void ask_once(const std::function<void()>& ask) {
  try {
    ask();
  } catch (const remote::Unreachable& error) {
    throw InputError(error.what());
  }
}

void require(const std::string& key, Faults& faults, const std::function<void()>& ask) {
  try {
    ask_once(ask);
  } catch (const InputError& error) {
    faults.add(key, error.what());
  }
  faults.throw_if_any();
}

bool can_check(const std::string& path) {
  if (!is_address(path) || remote::has_keys()) return true;
  spdlog::warn("this machine has no keys for {}, so that is left for the workers to check", path);
  return false;
}

}  // namespace

void look_at_models(const v1::Job& job, const fs::path& root, const v1::Rerun& rerun, Faults faults) {
  v1::Model model = job.model();
  if (is_address(model.base())) {
    require("model.base", faults, [&] { model.set_base(stand_in_for_base(job, root, rerun)); });
    read_address_from(job.model().base(), model.base());
  }
  for (const remote::PartSource& part : remote::part_sources_of(model)) {
    const std::string key = part.is_base                       ? "base"
                            : part.part == model::Part::kDit   ? "low_noise"
                            : part.part == model::Part::kCodec ? "vae"
                                                               : "text_encoder";
    require("model." + key, faults, [&] { remote::download_named({part}, remote::Need::kSettings); });
  }
}

void check_stored_clips(const std::string& address) {
  if (!can_check(address)) return;
  Listing listing;
  ask_once([&] { listing = remote::list_address(address, Neighbours::kAll, {}); });
  const auto is_clip = [](const auto& object) { return is_media(object.first); };
  if (std::ranges::count_if(listing.objects, is_clip) < 2 || (!listing.is_of_folder && is_media(address)))
    throw InputError(address + " holds fewer than two clips; a job needs one to train on and one to hold out");
}

void check_destinations(const v1::Job& whole_job, Faults faults, const StorageRoots& storage) {
  for (const std::string& variant : variant_names(whole_job)) {
    const v1::Export& wanted = variant_of(whole_job, variant).export_();
    if (!wanted.has_to() || !can_check(wanted.to())) continue;
    require("export.to", faults, [&] {
      try {
        remote::Delivery(whole_job, variant, storage, {}).check();
      } catch (const TooLargeToHold& error) {
        spdlog::info("export.to is left for the workers to check: {}", error.what());
      }
    });
  }
}

}  // namespace sla2
