#include <unistd.h>

#include <fstream>

#include "base/files.h"
#include "model/wan/codec.h"
#include "model/wan/model_folder.h"
#include "model/wan/text_encoder.h"
#include "tests/model/comparisons.h"
#include "tests/model/references.h"
#include "tests/support/scratch_folder.h"

namespace sla2::model {
namespace {

Dit read_dit(const std::string& source) { return load_dit(open_dit(source)); }

namespace fs = std::filesystem;
using sla2::testing::ScratchFolder;

TEST(Safetensors, ReadsBackWhatWasWrittenWithTheSameBytes) {
  const ScratchFolder folder;
  TensorFile file = read_safetensors(reference("pth/expected.safetensors"));
  file.tensors["transposed"] = file.tensors["whole"].t();
  file.metadata = {{"note", "\"quoted\" \n 中文"}};
  write_safetensors(folder / "first", file);
  const TensorFile read = read_safetensors(folder / "first");
  expect_same_tensors(read.tensors, file.tensors);
  EXPECT_EQ(read.metadata, file.metadata);
  write_safetensors(folder / "second", read);
  EXPECT_EQ(read_file(folder / "first"), read_file(folder / "second"));
}

TEST(Safetensors, WritesStayInMemoryAndOutliveTheirNeighbours) {
  const ScratchFolder folder;
  write_safetensors(folder / "file",
                    {.tensors = {{"a", at::ones({5000})}, {"b", at::ones({5000})}, {"c", at::ones({5000})}}});
  NamedTensors tensors = read_safetensors(folder / "file").tensors;
  const at::Tensor kept = tensors.at("b").add_(1);
  tensors.clear();
  EXPECT_TRUE(kept.equal(at::full({5000}, 2.0)));
  EXPECT_TRUE(read_safetensors(folder / "file").tensors.at("b").equal(at::ones({5000})));
}

int64_t resident_bytes() {
  int64_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages >> pages;
  return pages * sysconf(_SC_PAGESIZE);
}

TEST(Safetensors, ATensorLeavesMemoryWhileItsFileStaysMapped) {
  constexpr int64_t kBytes = 32'000'000;
  const ScratchFolder folder;
  write_safetensors(folder / "file", {.tensors = {{"large", at::ones({kBytes / 4})}, {"small", at::ones({1})}}});
  NamedTensors tensors = read_safetensors(folder / "file").tensors;
  tensors.at("large").add_(1);
  const int64_t with_tensor = resident_bytes();
  tensors.erase("large");
  EXPECT_LT(resident_bytes(), with_tensor - kBytes / 2);
}

TEST(Safetensors, MisalignedTensorsAreRead) {
  const ScratchFolder folder;
  const std::string header = R"({"a":{"dtype":"F32","shape":[1],"data_offsets":[0,4]}} )";
  ASSERT_NE(header.size() % 4, 0);
  const std::string bytes = char(header.size()) + std::string(7, '\0') + header + std::string("\0\0\x80\x3f", 4);
  EXPECT_EQ(read_safetensors(folder.write("file", bytes)).tensors.at("a").item<float>(), 1);
}

TEST(Pth, ReadsTensorsViewsAndContainers) {
  const NamedTensors expected = read_safetensors(reference("pth/expected.safetensors")).tensors;
  expect_same_tensors(read_pth(reference("pth/protocol-2.pth")), expected);
  expect_same_tensors(read_pth(reference("pth/protocol-4.pth")), expected);
  expect_same_tensors(read_pth(reference("pth/bare.pth")), {{"", expected.at("whole")}});
}

TEST(Pth, RefusesAllElseAndRunsNothing) {
  const auto read = [](const std::string& name) { return [name] { read_pth(reference(name)); }; };
  EXPECT_THAT(read("pth/code.pth"), is_refused_with("refers to posix.mkdir"));
  EXPECT_FALSE(fs::exists(reference("pth/was-run")));
  EXPECT_THAT(read("pth/module.pth"), is_refused_with("refers to torch.nn.modules.linear.Linear"));
  EXPECT_THAT(read("pth/circle.pth"), is_refused_with("in a circle"));
  EXPECT_THAT(read("pth/immense.pth"), is_refused_with("more elements than are stored"));
  EXPECT_THAT(read("pth/legacy.pth"), is_refused_with("before 1.6"));
  EXPECT_THAT(read("pth/deflated.pth"), is_refused_with("compressed"));
  EXPECT_THAT(read("pth/expected.safetensors"), is_refused_with("not a file from torch.save"));
}

TEST(LoadDit, EveryLayoutGivesTheSameModel) {
  const NamedTensors expected = read_safetensors(reference("dit-weights.safetensors")).tensors;
  for (const char* source :
       {"diffusers", "diffusers/transformer/", "original", "comfyui",
        "original/diffusion_pytorch_model-00002-of-00002.safetensors", "comfyui/diffusion_models/wan.safetensors"}) {
    SCOPED_TRACE(source);
    const Dit dit = read_dit(reference(source));
    EXPECT_EQ(dit.config(), (DitConfig{.dim = 256, .heads = 2, .layers = 2, .ffn_dim = 96, .text_dim = 32}));
    EXPECT_EQ(load_dit_config(reference(source)), dit.config());
    expect_same_tensors(dit.parameters(), expected);
  }
}

TEST(LoadDit, EveryNumberFormatGivesItsExactValues) {
  for (const std::string format :
       {"bfloat16", "float16", "float8_e4m3fn", "float8_e5m2", "scale_weight", "weight_scale"}) {
    SCOPED_TRACE(format);
    expect_same_tensors(read_dit(reference("formats/" + format + ".safetensors")).parameters(),
                        read_safetensors(reference("formats/" + format + ".expected")).tensors);
  }
}

TEST(LoadDit, SizesNeedOnlyTheConfig) {
  const ScratchFolder folder;
  folder.write("config.json", R"({"dim": 1536, "ffn_dim": 8960, "num_heads": 12, "num_layers": 30})");
  EXPECT_EQ(load_dit_config(folder.path()), (DitConfig{.dim = 1536, .heads = 12, .layers = 30, .ffn_dim = 8960}));
  EXPECT_THAT([&] { read_dit(folder.path()); }, is_refused_with("holds no weights"));
}

class WrongCheckpoint : public ::testing::Test {
 protected:
  auto loading(const fs::path& name = "") {
    return [path = folder / name] { read_dit(path); };
  }

  auto loading_edited(const std::function<void(NamedTensors&)>& edit) {
    TensorFile file = read_safetensors(reference("formats/float16.safetensors"));
    edit(file.tensors);
    write_safetensors(folder / "wan.safetensors", file);
    return loading("wan.safetensors");
  }

  auto loading_with(const std::string& name, const at::Tensor& tensor) {
    return loading_edited([&](NamedTensors& tensors) { tensors[name] = tensor; });
  }

  auto loading_bytes(const std::string& name, const std::string& bytes) { return loading(folder.write(name, bytes)); }

  ScratchFolder folder;
};

TEST_F(WrongCheckpoint, OtherModels) {
  EXPECT_THAT(loading_with("img_emb.proj.0.bias", at::ones({4})), is_refused_with("is a Wan2.1 image-to-video"));
  EXPECT_THAT(loading_with("patch_embedding.weight", at::ones({128, 48, 1, 2, 2})), is_refused_with("Wan Fun"));
  EXPECT_THAT(loading_with("control_adapter.conv.bias", at::ones({4})), is_refused_with("is a Wan Fun control"));
  EXPECT_THAT(loading_with("audio_injector.injector.0.q.bias", at::ones({4})), is_refused_with("S2V"));
  EXPECT_THAT(loading_with("pose_patch_embedding.bias", at::ones({4})), is_refused_with("Animate"));
  EXPECT_THAT(loading_with("vace_blocks.0.modulation", at::ones({4})), is_refused_with("VACE"));
  EXPECT_THAT(loading_with("blocks.0.self_attn.q.lora_A.weight", at::ones({4})), is_refused_with("LoRA"));
  EXPECT_THAT([] { read_dit(reference("original/Wan2.1_VAE.pth")); }, is_refused_with("holds no Wan transformer"));
  EXPECT_THAT(loading_bytes("wan.gguf", "GGUF"), is_refused_with("GGUF"));
  folder.write("flux/config.json", R"({"_class_name": "FluxTransformer2DModel"})");
  EXPECT_THAT([&] { load_dit_config(folder / "flux"); }, is_refused_with("FluxTransformer2DModel"));
}

TEST_F(WrongCheckpoint, DamagedTensors) {
  EXPECT_THAT(loading_edited([](NamedTensors& tensors) { tensors.erase("blocks.0.norm3.bias"); }),
              is_refused_with("lacks the tensor blocks.0.norm2.bias (originally blocks.0.norm3.bias)"));
  EXPECT_THAT(loading_with("head.head.bias", at::ones({63})), is_refused_with("head.head.bias has shape [63]"));
  EXPECT_THAT(loading_with("head.head.bias", at::full({64}, NAN)), is_refused_with("NaN"));
  EXPECT_THAT(loading_with("head.head.weight", at::ones({64, 64}, at::kByte)), is_refused_with("quantized"));
  EXPECT_THAT(loading_with("head.head.weight_scale", at::ones({2, 32})), is_refused_with("quantized"));
  EXPECT_THAT(loading_with("blocks.7.modulation", at::ones({1})), is_refused_with("blocks.7.modulation"));
}

TEST_F(WrongCheckpoint, BrokenDownloads) {
  const std::string whole = read_file(reference("formats/float16.safetensors"));
  const std::string pth = read_file(reference("pth/bare.pth"));
  EXPECT_THAT(loading_bytes("a.safetensors", whole.substr(0, whole.size() - 9)), is_refused_with("cut short by 9"));
  EXPECT_THAT(loading_bytes("a.pth", pth.substr(0, pth.size() / 2)), is_refused_with("cut short"));
  EXPECT_THAT(loading_bytes("a.pth", "version https://git-lfs.github.com/spec/v1\n"), is_refused_with("Git LFS"));
  EXPECT_THAT(loading_bytes("a.safetensors", "<!DOCTYPE html>"), is_refused_with("web page"));
  EXPECT_THAT(loading_bytes("b.safetensors", ""), is_refused_with("is empty"));
  EXPECT_THAT(loading(), is_refused_with("that sla2 can read (a.pth, a.safetensors, b.safetensors)"));
  EXPECT_THAT([] { read_dit("Wan-AI/Not-In-The-Cache"); }, is_refused_with("hf download Wan-AI/Not-In-The-Cache"));
}

TEST_F(WrongCheckpoint, MissingShardWithOrWithoutAnIndex) {
  const std::string shard = "diffusion_pytorch_model-00001-of-00002.safetensors";
  fs::copy(reference("original"), folder.path());
  fs::remove(folder / shard);
  EXPECT_THAT(loading(), is_refused_with("lacks the shard " + shard));
  fs::remove(folder / "diffusion_pytorch_model.safetensors.index.json");
  EXPECT_THAT(loading(), is_refused_with("lacks the shard " + shard));
}

TEST(Export, FolderAndSingleFileLoadAgain) {
  const ScratchFolder folder;
  const Dit dit = read_dit(reference("narrow-dit"));
  save_dit(open_dit(reference("narrow-dit")), folder / "new/folder");
  save_dit_file(open_dit(reference("narrow-dit")), folder / "one.safetensors");
  for (const char* name : {"new/folder", "one.safetensors"}) {
    const Dit loaded = read_dit(folder / name);
    EXPECT_EQ(loaded.config(), dit.config());
    expect_same_tensors(loaded.parameters(), dit.parameters());
  }
}

TEST(Export, LinksWhatDiffusersCanReadAndIsABaseAgain) {
  const ScratchFolder folder;
  const std::string base = reference("diffusers");
  const Dit dit = read_dit(reference("narrow-dit"));
  write_pipeline(folder / "first", {open_dit(reference("narrow-dit"))}, {base, base});
  const std::string first = folder / "first";
  write_pipeline(folder / "second", {open_dit(first)}, {first, first});
  write_pipeline(first, {open_dit(reference("narrow-dit"))}, {first, first});
  for (const char* part : {"text_encoder", "tokenizer", "vae"}) {
    for (const fs::directory_entry& file : fs::directory_iterator(folder / "second" / part)) {
      EXPECT_TRUE(fs::equivalent(file, fs::path(base) / part / file.path().filename())) << file;
    }
  }
  EXPECT_EQ(text_encoder_identity(folder / "second"), text_encoder_identity(base));
  EXPECT_EQ(codec_identity(folder / "second"), codec_identity(base));
  expect_same_tensors(read_dit(folder / "second").parameters(), dit.parameters());
}

TEST(Export, RemembersThePixelsCodec) {
  const ScratchFolder folder;
  EXPECT_THAT(
      [&] { write_pipeline(folder.path(), {open_dit(reference("narrow-dit"))}, {"google/flan-t5-small", "pixels"}); },
      is_refused_with("512 wide"));
  write_pipeline(folder.path(), {open_dit(reference("narrow-dit"))}, {reference("diffusers"), "pixels"});
  EXPECT_EQ(load_codec(folder.path())->identity(), codec_identity("pixels"));
  folder.write("vae/pixels.json", R"({"format_version": 2})");
  EXPECT_THAT([&] { load_codec(folder.path()); }, is_refused_with("newer sla2"));
}

}  // namespace
}  // namespace sla2::model
