#include "worker/data/prepare.h"

#include <spdlog/spdlog.h>

#include "common/files.h"
#include "worker/stages/handover.h"
#include "worker/stages/stages.h"

namespace sla2::stages {

v1::Report prepare(const Context& context) {
  // First, since encoding the clips can take hours.
  check_base_model(context.job);
  const data::Manifest manifest =
      data::prepare(context.job, [&](int done, int total) { context.advance("clips", done, total); });
  const std::filesystem::path path = context.paths.dataset();
  if (std::filesystem::exists(path) && data::manifest_from_json(read_file(path)) != manifest) {
    spdlog::warn("the clips or captions have changed since this job began; only the steps still to come will see that");
  }
  context.fence.write(path, data::manifest_to_json(manifest));

  v1::Report result;
  *result.mutable_data() = data::data_report(manifest);
  return result;
}

}  // namespace sla2::stages
