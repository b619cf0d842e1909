#pragma once

#include <fmt/core.h>

#include <string>

#include "job/spec/job_file.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// Prepare, a gang of `ranks` for pretraining, and two levels. Nothing reads its paths.
inline v1::SubmitJobRequest job_request(int number, int ranks = 1, int priority = 0, int min_ranks = 0) {
  v1::SubmitJobRequest request;
  request.set_request_id(std::to_string(number));
  v1::Job& job = *request.mutable_job();
  job.set_name("job");
  job.set_output(fmt::format("/runs/{}", number));
  job.set_ranks(ranks);
  if (min_ranks > 0) job.set_min_ranks(min_ranks);
  job.set_priority(priority);
  job.mutable_model()->set_base("/model");
  job.mutable_data()->set_path("/clips");
  job.mutable_pretrain();
  job.mutable_calibrate()->add_sparsity(0.9);
  job.mutable_calibrate()->add_sparsity(0.97);
  job = resolve_job(job);
  return request;
}

/// The heartbeat of a worker that holds no ranks.
inline v1::HeartbeatRequest worker(const std::string& name, int slots = 1) {
  v1::HeartbeatRequest request;
  v1::Worker& offer = *request.mutable_worker();
  offer.set_id(name);
  offer.set_name(name);
  offer.set_host(name);
  offer.set_slots(slots);
  offer.set_threads(1);
  return request;
}

}  // namespace sla2::coordinator
