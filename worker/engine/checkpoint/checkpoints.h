#pragma once

#include <filesystem>
#include <optional>
#include <stop_token>
#include <string>

#include "job/output/fence.h"
#include "sla2/v1/artifact.pb.h"
#include "worker/engine/checkpoint/state.h"

namespace sla2::checkpoint {

/// One of the ranks whose slices make up a state.
struct Writer {
  int index = 0;
  int count = 1;
};

/// What a checkpoint says of itself.
struct Manifest {
  int version = 0;
  /// Empty in version 1.
  v1::Provenance origin;
  /// By the files' names.
  std::map<std::string, std::string> checksums;
};

/// The checkpoints of one task, as docs/formats.md describes them.
class Checkpoints {
 public:
  /// Those that it saves record the `origin`'s inputs.
  explicit Checkpoints(std::filesystem::path folder, v1::Provenance origin = {})
      : folder_(std::move(folder)), origin_(std::move(origin)) {}

  /// Writes a rank's part of the state after `step`. The first writer then waits for the others' files, publishes the
  /// whole, and removes the earlier checkpoints but the last of them; `abandon` ends its wait with an error.
  void save(const Fence& fence, int64_t step, const State& state, Writer writer = {},
            const std::stop_token& abandon = {}) const;

  /// The newest step before `limit` that has a checkpoint, whole or not, or 0.
  int64_t newest_before(int64_t limit = INT64_MAX) const;

  /// Empty if it is missing or damaged. Throws InputError if it has a newer format, as is_intact() does.
  std::optional<Manifest> manifest(int64_t step) const;

  /// Whether a reader's share of the files match their checksums. The log says which does not.
  /// With a `group`, the other groups' files are left out.
  bool is_intact(int64_t step, Writer reader = {}, const std::string& group = "") const;

  /// Renames the checkpoints after `step`, which were passed over, so that none is kept in place of a good one.
  void set_aside_after(const Fence& fence, int64_t step) const;

  /// Copies the stored values into `state`, which may leave groups out. Trusts the files: call is_intact() first.
  void restore(int64_t step, const State& state) const;

  /// Trusts the files, likewise.
  StoredGroup read(int64_t step, const std::string& group) const;

  std::filesystem::path path(int64_t step) const;
  std::filesystem::path manifest_path(int64_t step) const;

 private:
  std::filesystem::path folder_;
  v1::Provenance origin_;
};

}  // namespace sla2::checkpoint
