#include "job/report/video.h"

extern "C" {
#include <libavutil/base64.h>
}

#include "base/files.h"
#include "base/object_address.h"
#include "job/report/html.h"

namespace sla2::html {

std::string video(const std::filesystem::path& folder, const std::string& name) {
  constexpr uintmax_t kMostBytes = uintmax_t{32} << 20U;
  if (!stays_below(name)) return element("p", name + " lies outside the output folder.");
  std::error_code error;
  const uintmax_t size = std::filesystem::file_size(folder / name, error);
  if (error) return element("p", name + " cannot be read: " + error.message());
  if (size > kMostBytes) return element("p", name + " is too large to show here.");

  const std::string bytes = read_file(folder / name);
  std::string text(AV_BASE64_SIZE(bytes.size()), '\0');
  av_base64_encode(text.data(), text.size(), reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size());
  text.pop_back();
  return R"(<video controls autoplay loop muted src="data:video/mp4;base64,)" + text + R"("></video>)";
}

}  // namespace sla2::html
