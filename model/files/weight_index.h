#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "model/files/mapped_file.h"
#include "model/files/part_files.h"
#include "model/files/tensor_index.h"
#include "model/spec/dit_config.h"

namespace sla2::model {

/// A tensor of a mapped file.
struct IndexedTensor : StoredTensor {
  std::shared_ptr<MappedFile> file;
  /// No other tensor has these bytes, so they can leave memory when this one does.
  bool is_alone = false;
};

using IndexedTensors = std::map<std::string, IndexedTensor>;

struct IndexedFile {
  IndexedTensors tensors;
  std::map<std::string, std::string> metadata;
};

/// These read no tensor's bytes. They throw InputError, naming the file and the cause, if it is missing or damaged.
IndexedFile index_safetensors(const std::filesystem::path& path);
IndexedFile index_pth(const std::filesystem::path& path);

/// The names, shapes and types of one part of a model, whatever its layout, number of files and number format.
/// Tensors are asked for by the names of diffusers and transformers. Every fault is an InputError.
class WeightIndex {
 public:
  using OriginalName = std::function<std::string(const std::string&)>;

  /// If some tensors' names start with one of `prefixes`, only those are read, without it.
  WeightIndex(const PartFiles& files, OriginalName original_name, const std::vector<std::string>& prefixes);

  /// The folder or file, for messages.
  const std::string& place() const { return place_; }
  /// As the files name them, without the scales and markers of FP8.
  const IndexedTensors& stored() const { return tensors_; }
  /// Under the stored name of the weight that each belongs to.
  const IndexedTensors& scales() const { return scales_; }
  const std::map<std::string, std::string>& metadata() const { return metadata_; }

  bool contains(const std::string& name) const;
  const std::string& stored_name(const std::string& name) const;
  /// One size of a tensor.
  int64_t size(const std::string& name, int64_t axis) const;
  /// Checks that each of these is there, in its shape and in floating point. Returns the stored names of all others.
  std::vector<std::string> check(const NamedShapes& shapes) const;

 private:
  void add(const std::string& name, const IndexedTensor& tensor);

  std::string place_;
  OriginalName original_name_;
  IndexedTensors tensors_;
  IndexedTensors scales_;
  std::map<std::string, std::string> metadata_;
};

}  // namespace sla2::model
