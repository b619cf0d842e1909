#include "job/output/staged_copies.h"

#include <fmt/core.h>

#include "base/digest.h"
#include "base/object_address.h"
#include "base/shared_folders.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr int kVersion = 1;

std::string key_of(const std::string& address) { return fmt::format("{}-{:.16}", kVersion, digest(address)); }

fs::path copy_of(const std::string& address) { return key_of(address) / fs::path(address).filename(); }

}  // namespace

fs::path StagedCopies::clips(const std::string& address) const { return all_clips() / copy_of(address); }

fs::path StagedCopies::model(const std::string& address) const { return all_models() / copy_of(address); }

fs::path StagedCopies::whole_mark(const std::string& address) const {
  return all_models() / (key_of(address) + ".whole");
}

bool StagedCopies::has_model(const std::string& address) const {
  return is_there(whole_mark(address)) && is_there(model(address));
}

v1::Job StagedCopies::in_place_of_addresses(v1::Job job) const {
  if (is_address(job.model().base())) job.mutable_model()->set_base(model(job.model().base()));
  if (is_address(job.data().path())) job.mutable_data()->set_path(clips(job.data().path()));
  for (v1::Job& variant : *job.mutable_variants()) variant = in_place_of_addresses(std::move(variant));
  return job;
}

}  // namespace sla2
