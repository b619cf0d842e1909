#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "sla2/v1/events.pb.h"
#include "sla2/v1/report.pb.h"

// The formats of a task's steps and result. `path` names the file in messages.
namespace sla2 {

inline constexpr int kResultVersion = 1;

/// Empty if the file is absent.
std::string read_if_there(const std::filesystem::path& path);

std::string format_steps(const std::vector<v1::Step>& steps);
std::vector<v1::Step> parse_steps(const std::string& lines, const std::filesystem::path& path);

/// Both throw InputError if the result is damaged or has a newer format.
v1::Report parse_result(const std::string& text, const std::filesystem::path& path);
std::optional<v1::Report> read_result(const std::filesystem::path& path);

}  // namespace sla2
