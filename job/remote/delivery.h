#pragma once

#include <memory>

#include "job/output/artifacts.h"
#include "job/output/fence.h"
#include "job/remote/transfer.h"

namespace sla2::remote {

/// The copy of a model at export.to, which is a folder or an address.
///
/// Neither need be able to rename, so a reader is kept from half a copy by the order: the transformers' weights and
/// model_index.json go first when a copy is replaced, and come last. A record there lists what the job has put, and
/// nothing else is ever replaced or removed.
class Delivery {
 public:
  /// The job or variant has export.to.
  Delivery(const v1::Job& whole_job, const std::string& variant, StorageRoots storage, Watch watch);
  ~Delivery();
  Delivery(const Delivery&) = delete;
  Delivery& operator=(const Delivery&) = delete;

  /// Throws InputError if the place cannot be reached, or holds another job's model. Writes nothing.
  void check() const;
  /// Whether all that the job has last put there is there.
  bool stands() const;
  /// Goes on from where an earlier attempt got to.
  void send(const Artifacts& artifacts, const Fence& fence) const;

  class Place;

 private:
  struct Contents;
  Contents look() const;

  std::string to_;
  std::filesystem::path run_;
  std::filesystem::path model_;
  StorageRoots storage_;
  Watch watch_;
  std::unique_ptr<Place> place_;
};

}  // namespace sla2::remote
