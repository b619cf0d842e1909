#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "job/clips/clip_list.h"
#include "model/spec/geometry.h"

namespace sla2 {

struct Prompt {
  std::string text;
  /// What its video starts from. Empty for none.
  std::filesystem::path picture;

  auto operator<=>(const Prompt&) const = default;
};

/// The lines of a text file, trimmed and in UTF-8, but for the blank ones. `code_page` is as in decode_text().
/// For a model that takes pictures, a line may start with a picture's path from the file's folder, and a bar or a tab.
/// Throws InputError if there is no prompt, if the file is no such list, or if a picture is missing.
std::vector<Prompt> read_prompts(const std::filesystem::path& file, model::PictureInput pictures,
                                 const std::string& code_page = "", const StorageRoots& storage = {});
/// Those of a job's evaluate.prompts_file.
std::vector<Prompt> evaluation_prompts(const v1::Job& job, const StorageRoots& storage = {});

/// The clips that a job's data.prompts asks for, whose files are their pictures. A prompt stands once, under a name
/// that does not depend on its line.
ClipList list_prompts(const v1::Job& job, const StorageRoots& storage);

/// Of that one of a listed prompt's clips. The first's also picks their shape, as an index modulo the shapes.
uint64_t noise_seed(const v1::Job& job, const ListedClip& prompt, int64_t clip);

}  // namespace sla2
