#pragma once

#include <string>
#include <string_view>

namespace sla2::model {

/// Cleans UTF-8 text as Wan2.1 does before tokenizing: HTML is unescaped; ligatures, full-width forms and curly quotes
/// become plain; control characters go; white space collapses. Unlike Wan's ftfy, it does not guess at mojibake.
std::string clean_caption(std::string_view caption);

}  // namespace sla2::model
