#pragma once

#include <string>
#include <vector>

#include "job/output/artifacts.h"

namespace sla2 {

/// What becomes of a task's earlier work.
enum class Fate { kNew, kKept, kContinued, kRedone };

const char* fate_name(Fate fate);

struct TaskRevision {
  /// Under its short name. It may be one that the job no longer has.
  v1::Task task;
  Fate fate = Fate::kNew;
  /// What has changed for it, if anything.
  std::string why;
  /// The checkpoint that a continued task goes on from.
  int64_t step = 0;
  /// Training would be thrown away.
  bool discards = false;
  /// How else that could be avoided than by undoing the change.
  std::string remedy;
  /// The role of an input that it needs to begin, and that has gone.
  std::string lacks;
  /// No earlier result of the stage serves, wherever that lies.
  bool has_other_settings = false;
  bool goes_back = false;
};

/// Holds a job, or one variant, against the one that its folder stores, and says for each task what running it there
/// would do. Earlier tasks come first. It changes nothing. Throws InputError if there is no such step to go back to.
/// With `among_variants`, that step is only for training that is unfinished or has changed.
std::vector<TaskRevision> review(const v1::Job& job, const Artifacts& artifacts, const v1::Rerun& rerun,
                                 bool among_variants);

/// Whether training of the stage outlasts the revision. With no stage, whether any does.
bool keeps_training(const std::vector<TaskRevision>& revision, v1::Stage stage = v1::STAGE_UNSPECIFIED);

/// Throws InputError if it would throw training away without leave, or could not then be carried out.
void require_leave(const v1::Job& job, const std::vector<TaskRevision>& revision, const v1::Rerun& rerun);

/// Whether the stored job computes anything else than this one.
bool differs_from_stored(const v1::Job& job);

}  // namespace sla2
