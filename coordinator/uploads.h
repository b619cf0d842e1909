#pragma once

#include <filesystem>
#include <map>
#include <mutex>
#include <string>

#include "base/clock.h"
#include "base/storage_roots.h"
#include "coordinator/policy.h"
#include "rpc/transfer.h"
#include "sla2/v1/files.pb.h"

namespace sla2::coordinator {

/// The files that users have uploaded, each user's in their own home. docs/formats.md describes the folder. It holds
/// all the state, so an upload outlasts the coordinator. Safe to call from any thread.
///
/// What is refused is an InputError, and a disk without room a NoRoom.
class Uploads {
 public:
  explicit Uploads(const Policy& policy) : storage_(policy.storage), most_bytes_(policy.most_upload_bytes) {}

  v1::GetHomeResponse home(const std::string& user) const;
  v1::PlaceFilesResponse place(const std::string& user, const v1::PlaceFilesRequest& request) const;
  v1::UploadResponse add(const std::string& user, const v1::UploadRequest& request);

  /// Removes from all homes the uploads that were abandoned, and the files that no folder has any more.
  void sweep(Time now) const;

 private:
  class Folder;

  /// A file that is arriving.
  struct Arrival {
    std::mutex mutex;
    /// Of its first bytes.
    Sha256 digest;
  };

  Folder folder_of(const std::string& user) const;
  void check(const v1::Contents& contents) const;
  v1::UploadResponse::Progress add_piece(const Folder& folder, const v1::UploadRequest::Piece& piece, int64_t& to_read);
  std::shared_ptr<Arrival> arrival_at(const std::filesystem::path& path);

  std::vector<std::string> storage_;
  int64_t most_bytes_;
  std::mutex mutex_;
  std::map<std::filesystem::path, std::shared_ptr<Arrival>> arrivals_;
};

}  // namespace sla2::coordinator
