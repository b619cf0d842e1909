#pragma once

#include <map>
#include <string_view>

namespace sla2::coordinator::web {

/// The files of page/ and the library for charts, by paths such as /index.html. embed.cmake defines it.
const std::map<std::string_view, std::string_view>& page_files();

}  // namespace sla2::coordinator::web
