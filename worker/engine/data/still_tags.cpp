#include "worker/engine/data/still_tags.h"

#include <cstdint>
#include <fstream>
#include <string>

namespace sla2::data {
namespace {

// Fewer at the end of the file.
std::string bytes_at(std::istream& file, std::streamoff offset, std::streamsize size) {
  std::string bytes(size, '\0');
  file.clear();
  bytes.resize(file.seekg(offset).read(bytes.data(), size).gcount());
  return bytes;
}

uint32_t number_of(const std::string& bytes, bool is_big_endian) {
  uint32_t number = 0;
  for (size_t i = 0; i < bytes.size(); ++i)
    number = number << 8U | static_cast<uint8_t>(bytes[is_big_endian ? i : bytes.size() - 1 - i]);
  return number;
}

// Exif is laid out as TIFF is: a header and directories. An entry has a tag, a type, a count and its value.
StillTags tags_of_tiff(std::istream& file, std::streamoff start) {
  constexpr uint32_t kCompression = 0x103;
  constexpr uint32_t kColours = 0x106;
  constexpr uint32_t kOrientation = 0x112;
  constexpr uint32_t kExtraSamples = 0x152;
  constexpr uint32_t kReferenceBlack = 0x214;
  constexpr std::streamoff kEntryBytes = 12;
  const bool is_big_endian = bytes_at(file, start, 2) == "MM";
  const auto number = [&](std::streamoff offset, int size) {
    return number_of(bytes_at(file, start + offset, size), is_big_endian);
  };
  StillTags tags;
  bool is_ycbcr = false;
  bool has_footroom = false;
  const std::streamoff directory = number(4, 4);
  const uint32_t entries = number(directory, 2);
  for (uint32_t index = 0; index < entries; ++index) {
    const std::streamoff entry = directory + 2 + index * kEntryBytes;
    const uint32_t tag = number(entry, 2);
    const uint32_t value = number(entry + 8, 2);
    if (tag == kOrientation && value >= 1 && value <= 8) tags.orientation = static_cast<int>(value);
    if (tag == kCompression) tags.holds_jpeg = value == 6 || value == 7;
    if (tag == kColours) is_ycbcr = value == 6;
    if (tag == kReferenceBlack) has_footroom = number(number(entry + 8, 4), 4) > 0;
    if (tag == kExtraSamples) tags.is_premultiplied = value == 1;
  }
  tags.is_full_range_ycbcr = is_ycbcr && !has_footroom;
  return tags;
}

}  // namespace

StillTags read_still_tags(const std::filesystem::path& path) {
  std::ifstream file(path, std::ios::binary);
  const std::string signature = bytes_at(file, 0, 8);
  if (signature.starts_with("II*") || signature.starts_with("MM")) return tags_of_tiff(file, 0);
  if (signature != "\x89PNG\r\n\x1a\n") return {};
  // A chunk has its length, its name, its data and a checksum.
  for (std::streamoff chunk = 8;;) {
    const std::string head = bytes_at(file, chunk, 8);
    if (head.size() < 8 || head.ends_with("IEND")) return {};
    if (head.ends_with("eXIf")) return {.orientation = tags_of_tiff(file, chunk + 8).orientation};
    chunk += std::streamoff{number_of(head.substr(0, 4), /*is_big_endian=*/true)} + 12;
  }
}

}  // namespace sla2::data
