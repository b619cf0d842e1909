#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "job/clips/clip_list.h"

namespace sla2 {

/// The lines of a text file, trimmed and in UTF-8, but for the blank ones. `code_page` is as in decode_text().
/// Throws InputError if there is none, or if the file is no such list.
std::vector<std::string> read_prompts(const std::filesystem::path& file, const std::string& code_page = "");

/// The clips that a job's data.prompts asks for, which have no files. A prompt stands once, under a name that does not
/// depend on its line.
ClipList list_prompts(const v1::Data& data, const StorageRoots& storage);

/// Of that one of a listed prompt's clips. The first's also picks their shape, as an index modulo the shapes.
uint64_t noise_seed(const v1::Job& job, const ListedClip& prompt, int64_t clip);

}  // namespace sla2
