#include "job/report/html.h"

#include <fmt/core.h>

namespace sla2::html {

std::string escape(std::string_view text) {
  std::string escaped;
  for (const char c : text) {
    if (std::string_view("&<>\"'").find(c) == std::string_view::npos) {
      escaped += c;
    } else {
      escaped += fmt::format("&#{};", int{c});
    }
  }
  return escaped;
}

std::string element(std::string_view tag, std::string_view text) {
  return fmt::format("<{0}>{1}</{0}>\n", tag, escape(text));
}

std::string table(const std::vector<std::vector<std::string>>& rows, bool of_figures) {
  std::string markup;
  for (const std::vector<std::string>& row : rows) {
    const char* tag = markup.empty() ? "th" : "td";
    markup += "<tr>";
    for (const std::string& cell : row) markup += element(tag, cell);
    markup += "</tr>\n";
  }
  return fmt::format(R"(<div class="scroll"><table{}>{}</table></div>)", of_figures ? R"( class="figures")" : "",
                     markup);
}

}  // namespace sla2::html
