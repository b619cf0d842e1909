#pragma once

#include "job/remote/transfer.h"
#include "model/files/part_files.h"
#include "sla2/v1/job.pb.h"

// Bringing named models into the Hugging Face cache, with the Hub's own client. What is there needs neither the client
// nor the network, and is never updated. Faults are InputErrors, or Unreachable.
namespace sla2::remote {

enum class Need {
  /// What checking a job reads.
  kSettings,
  kWeights
};

/// One part of a model, from a source as PartFiles takes it. Paths are passed over.
struct PartSource {
  std::string source;
  model::Part part;
  /// Whether the source is given for the transformer too.
  bool is_base = false;
};

std::vector<PartSource> part_sources_of(const v1::Model& model);

void download_named(const std::vector<PartSource>& parts, Need need = Need::kWeights, const Watch& watch = {});

/// The same for the parts that go with the transformer of `base`.
void download_parts(const std::string& base, const std::string& codec, const std::string& text_encoder);

/// A hash of the parts that are named, by which machines can tell that their caches agree.
std::string named_digest(const std::vector<PartSource>& parts);

}  // namespace sla2::remote
