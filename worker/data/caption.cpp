#include "worker/data/caption.h"

#include <spdlog/spdlog.h>

#include <system_error>

#include "common/error.h"
#include "common/files.h"
#include "common/text.h"
#include "worker/data/unusable.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

constexpr uintmax_t kMaxCaptionKib = 64;

fs::path find_caption(fs::path path) {
  for (const char* extension : {".txt", ".TXT", ".Txt"}) {
    std::error_code ignored;
    if (fs::is_regular_file(path.replace_extension(extension), ignored)) return path;
  }
  throw Unusable("it has no caption; write one in " + printable(path.stem().string()) + ".txt");
}

}  // namespace

std::string read_caption(const fs::path& clip) {
  const fs::path file = find_caption(clip);
  try {
    if (fs::file_size(file) > kMaxCaptionKib * 1024) throw InputError(fmt::format("is over {} KiB", kMaxCaptionKib));
    const DecodedText decoded = decode_text(read_file(file));
    std::string caption(trimmed(decoded.text));
    if (caption.empty()) throw InputError("is empty");
    if (!decoded.guessed_encoding.empty()) {
      spdlog::warn("{} is not UTF-8; read as {}, it says: {}", printable(file.string()), decoded.guessed_encoding,
                   printable(caption));
    }
    return caption;
  } catch (const InputError& error) {
    throw Unusable(std::string("its caption ") + error.what());
  } catch (const std::system_error& error) {
    throw Unusable("its caption cannot be read: " + error.code().message());
  }
}

}  // namespace sla2::data
