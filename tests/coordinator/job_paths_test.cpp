#include "coordinator/job_paths.h"

#include <gmock/gmock.h>

#include <set>

#include "base/error.h"
#include "job/spec/settings.h"

namespace sla2::coordinator {
namespace {

using google::protobuf::FieldDescriptor;
using Key = std::vector<const FieldDescriptor*>;

void add_path_keys(const google::protobuf::Descriptor& section, Key key, std::vector<Key>& keys) {
  for (const FieldDescriptor* field : settings::fields_of(section)) {
    const v1::Rule::Kind kind = settings::rule_of(*field).kind();
    key.push_back(field);
    if (kind == v1::Rule::KIND_PATH || kind == v1::Rule::KIND_PATH_OR_NAME) keys.push_back(key);
    if (field->message_type() != nullptr) add_path_keys(*field->message_type(), key, keys);
    key.pop_back();
  }
}

/// The keys that alice may give this value, in a job or in a variant.
std::set<std::string> keys_allowing(const std::string& value, bool in_variant) {
  std::vector<Key> keys;
  add_path_keys(*v1::Job::descriptor(), {}, keys);
  std::set<std::string> allowed;
  for (const Key& key : keys) {
    v1::Job job;
    google::protobuf::Message* section = in_variant ? job.add_variants() : &job;
    std::string name;
    for (const FieldDescriptor* field : key) {
      const google::protobuf::Reflection& access = *section->GetReflection();
      name += (name.empty() ? "" : ".") + field->name();
      if (field == key.back()) {
        access.SetString(section, field, value);
      } else {
        section = field->is_repeated() ? access.AddMessage(section, field) : access.MutableMessage(section, field);
      }
    }
    try {
      check_paths(job, {"/storage"}, "alice");
      allowed.insert(name);
    } catch (const InputError& error) {
      EXPECT_THAT(error.what(), ::testing::HasSubstr(name + ": "));
    }
  }
  return allowed;
}

TEST(JobPaths, EveryKeyKeepsOutOfOtherHomesAndWritesOnlyInItsOwners) {
  for (const bool in_variant : {false, true}) {
    std::set<std::string> keys = keys_allowing("/storage/users/alice/run", in_variant);
    EXPECT_THAT(keys, ::testing::IsSupersetOf({"model.base", "model.loras.path", "calibrate.from", "finetune.from"}));
    for (const char* written : {"output", "data.cache", "export.to"}) EXPECT_EQ(keys.erase(written), 1) << written;
    EXPECT_EQ(keys_allowing("/storage/models", in_variant), keys);
    for (const char* path :
         {"/storage/users/bob/run", "/storage/users/alice/../bob", "/storage/users", "/storage", "/x"}) {
      EXPECT_THAT(keys_allowing(path, in_variant), ::testing::IsEmpty()) << path;
    }
  }
}

TEST(JobPaths, BucketHasHomesAsARootDoes) {
  using Keys = std::set<std::string>;
  EXPECT_EQ(keys_allowing("s3://bucket/users/alice", false), Keys({"data.path", "model.base", "export.to"}));
  EXPECT_EQ(keys_allowing("s3://bucket/users2/bob", false), Keys({"data.path", "model.base"}));
  for (const char* address : {"s3://bucket", "s3://bucket/users", "s3://bucket/users/alice2/run"}) {
    EXPECT_EQ(keys_allowing(address, false), Keys()) << address;
  }
}

}  // namespace
}  // namespace sla2::coordinator
