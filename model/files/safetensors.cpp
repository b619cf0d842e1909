#include "model/files/safetensors.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "base/files.h"
#include "model/files/safetensors_header.h"

namespace sla2::model {
namespace {

struct ElementType {
  std::string_view name;
  at::ScalarType type;
};

constexpr auto kElementTypes = std::to_array<ElementType>({{"BOOL", at::kBool},
                                                           {"U8", at::kByte},
                                                           {"I8", at::kChar},
                                                           {"F8_E4M3", at::kFloat8_e4m3fn},
                                                           {"F8_E5M2", at::kFloat8_e5m2},
                                                           {"I16", at::kShort},
                                                           {"F16", at::kHalf},
                                                           {"BF16", at::kBFloat16},
                                                           {"I32", at::kInt},
                                                           {"F32", at::kFloat},
                                                           {"I64", at::kLong},
                                                           {"F64", at::kDouble}});

TensorFile map_tensors(const IndexedFile& file) {
  TensorFile result{.metadata = file.metadata};
  for (const auto& [name, tensor] : file.tensors) result.tensors[name] = map_tensor(tensor);
  return result;
}

}  // namespace

at::Tensor map_tensor(const IndexedTensor& stored) {
  const at::ScalarType type = std::ranges::find(kElementTypes, stored.type, &ElementType::name)->type;
  if (stored.bytes == 0) return at::empty(stored.shape, type);
  char* const start = stored.file->data() + stored.offset;
  const int64_t size = element_size(stored.type);
  if (stored.offset % size != 0) {
    const at::Tensor aligned = at::empty({stored.bytes / size}, type);
    std::memcpy(aligned.data_ptr(), start, stored.bytes);
    if (stored.is_alone) stored.file->release(stored.offset, stored.bytes);
    return aligned.as_strided(stored.shape, stored.strides);
  }
  const auto release = [file = stored.file, offset = stored.offset, bytes = stored.is_alone ? stored.bytes : 0](void*) {
    file->release(offset, bytes);
  };
  return at::from_blob(start, stored.shape, stored.strides, release, type);
}

TensorFile read_safetensors(const std::filesystem::path& path) { return map_tensors(index_safetensors(path)); }

NamedTensors read_pth(const std::filesystem::path& path) { return map_tensors(index_pth(path)).tensors; }

void write_safetensors(const std::filesystem::path& path, const TensorFile& file, const TensorSource& source) {
  // The widest elements go first, which aligns every tensor without the gaps that the format forbids.
  std::vector<NamedTensors::const_pointer> order;
  order.reserve(file.tensors.size());
  for (const auto& entry : file.tensors) order.push_back(&entry);
  std::ranges::stable_sort(order, std::greater{}, [](const auto* entry) { return entry->second.element_size(); });

  TensorIndex index{.metadata = file.metadata};
  int64_t offset = 0;
  for (const auto* entry : order) {
    const auto& [name, tensor] = *entry;
    const auto* type = std::ranges::find(kElementTypes, tensor.scalar_type(), &ElementType::type);
    TORCH_CHECK_TYPE(type != kElementTypes.end(), "safetensors cannot hold ", name, " of type ", tensor.scalar_type());
    const int64_t bytes = tensor.numel() * tensor.element_size();
    index.tensors[name] = {
        .type = std::string(type->name), .shape = tensor.sizes().vec(), .offset = offset, .bytes = bytes};
    offset += bytes;
  }

  DurableFile output(path);
  output.append(format_safetensors_header(index));
  for (const auto* entry : order) {
    const auto& [name, listed] = *entry;
    const at::Tensor dense = (source ? source(name) : listed).detach().cpu().resolve_neg().contiguous();
    TORCH_CHECK(dense.sizes() == listed.sizes() && dense.dtype() == listed.dtype(), name, " is not as it was listed");
    output.append({static_cast<const char*>(dense.const_data_ptr()), dense.nbytes()});
  }
  output.commit();
}

}  // namespace sla2::model
