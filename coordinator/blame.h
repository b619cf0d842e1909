#pragma once

#include <optional>

#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

/// Another attempt cannot help.
bool is_final(v1::Outcome outcome);

/// Why an attempt failed, once all its ranks have ended. The death of one rank makes the others fail too, so this tells
/// the cause from its effects. Nothing if every rank finished, or stopped as it was asked to.
std::optional<v1::AttemptFailure> find_failure(const v1::TaskStatus& task);

}  // namespace sla2::coordinator
