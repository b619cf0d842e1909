#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "base/storage_roots.h"
#include "job/output/output_paths.h"
#include "sla2/v1/artifact.pb.h"

namespace sla2 {

using ArtifactList = google::protobuf::RepeatedPtrField<v1::Artifact>;

/// The role of the one input that may change while a task trains.
inline const std::string kClips = "clips";

/// Takes and checks the digests of a job's inputs and products. That of a large file is remembered in the output folder
/// for as long as the file's size and times stay.
class Artifacts {
 public:
  using Path = std::filesystem::path;

  /// `root` is the output folder of the job that has all the variants.
  explicit Artifacts(const Path& root, StorageRoots storage = {});

  /// What lies at `location` and consists of these files. Its digest follows their contents and order, not their names.
  /// Throws InputError if one is missing.
  v1::Artifact input(const std::string& role, const Path& location, const std::vector<Path>& files) const;

  /// Adds a published file, or each file of a folder. Without `with_digests`, they will only have to be there.
  void add_products(const Path& path, bool with_digests, ArtifactList& products) const;

  /// Whether some product lies at or below `path`.
  bool lists(const ArtifactList& products, const Path& path) const;
  /// A sentence for each of those that is missing or has changed. A file that is listed twice may have either digest.
  std::vector<std::string> faults(const ArtifactList& products, const Path& path) const;

  /// For a message: "the base model, /models/wan".
  std::string describe(const v1::Artifact& input) const;
  Path locate(const v1::Artifact& artifact) const { return root_ / artifact.path(); }
  const StorageRoots& storage() const { return storage_; }

 private:
  std::string digest_of(const Path& file) const;
  std::string name_of(const Path& path) const;

  Path root_;
  Path remembered_;
  StorageRoots storage_;
};

/// The first of the recorded inputs that has other contents now, where it lies now. Clips may change, and an input
/// without a digest is one that is no longer needed.
const v1::Artifact* find_changed(const ArtifactList& recorded, const ArtifactList& present);

/// Null if the list has none.
const v1::Artifact* find_role(const ArtifactList& artifacts, const std::string& role);

}  // namespace sla2
