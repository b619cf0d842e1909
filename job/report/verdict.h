#pragma once

#include <optional>
#include <string>

#include "sla2/v1/report.pb.h"

// Whether a tuned model makes the videos that its base does. docs/comparing.md has the limits and their evidence.
namespace sla2 {

/// Empty unless some sample has been compared with the base's.
std::optional<v1::Verdict> judge(const v1::Report& report);

/// The ways in which one tuned video differs from the base's, each in a few words.
std::vector<std::string> differences_of(const v1::SampleReport& sample);

/// One sentence.
std::string headline(const v1::Verdict& verdict);

}  // namespace sla2
