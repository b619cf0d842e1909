#include "worker/engine/data/png_exif.h"

#include <algorithm>
#include <cstdint>
#include <fstream>
#include <string>
#include <string_view>

namespace sla2::data {
namespace {

constexpr int kUpright = 1;
constexpr uint32_t kMostExifBytes = 1U << 16U;

// 0 beyond the end.
uint32_t number_at(std::string_view bytes, size_t offset, size_t size, bool is_big_endian) {
  if (offset + size > bytes.size()) return 0;
  uint32_t number = 0;
  for (size_t i = 0; i < size; ++i)
    number = number << 8U | static_cast<uint8_t>(bytes[offset + (is_big_endian ? i : size - 1 - i)]);
  return number;
}

// Exif is a TIFF header and directories. An entry has a tag, a type, a count and its value.
int orientation_in(std::string_view exif) {
  constexpr uint32_t kOrientationTag = 0x112;
  constexpr size_t kEntryBytes = 12;
  const auto number = [&](size_t offset, size_t size) { return number_at(exif, offset, size, exif.starts_with("MM")); };
  const size_t directory = number(4, 4);
  for (size_t index = 0; index < number(directory, 2); ++index) {
    const size_t entry = directory + 2 + index * kEntryBytes;
    const uint32_t value = number(entry + 8, 2);
    if (number(entry, 2) == kOrientationTag && value >= 1 && value <= 8) return static_cast<int>(value);
  }
  return kUpright;
}

}  // namespace

int png_orientation(const std::filesystem::path& path) {
  std::ifstream file(path, std::ios::binary);
  const auto read = [&](uint32_t size) {
    std::string bytes(size, '\0');
    bytes.resize(file.read(bytes.data(), size).gcount());
    return bytes;
  };
  if (read(8) != "\x89PNG\r\n\x1a\n") return kUpright;
  // A chunk has its length, its name, its data and a checksum.
  for (std::string head = read(8); head.size() == 8 && !head.ends_with("IEND"); head = read(8)) {
    const uint32_t length = number_at(head, 0, 4, /*is_big_endian=*/true);
    if (head.ends_with("eXIf")) return orientation_in(read(std::min(length, kMostExifBytes)));
    file.seekg(std::streamoff{length} + 4, std::ios::cur);
  }
  return kUpright;
}

}  // namespace sla2::data
