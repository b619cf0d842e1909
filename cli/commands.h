#pragma once

#include <optional>
#include <string>
#include <vector>

#include "rpc/credentials.h"
#include "sla2/v1/service.pb.h"

namespace sla2::cli {

/// The arguments of all commands. Each reads those that main.cpp gives it.
struct Arguments {
  std::string job_file;
  std::vector<std::string> overrides;
  v1::Rerun rerun;
  /// A job's id, the start of that, or its name.
  std::string id;
  std::string worker;
  std::string user;
  std::optional<std::string> role;
  bool no_quota = false;
  bool new_token = false;
  RemoteFlags coordinator;
  std::string folder;
  std::vector<std::string> hosts;
  /// What to fetch.
  std::vector<std::string> parts;
  std::string shell;
  std::string request_id;
  std::string engine;
  std::string metrics;
  std::string web;
  std::string backup;
  /// Which lines of a log.
  std::optional<std::string> task;
  std::optional<int> rank;
  std::optional<int> tail;
  /// 0 leaves the choice to the command.
  int slots = 0;
  int ended = 20;
  int priority = 0;
  int days = 30;
  bool json = false;
  bool verbose = false;
  bool follow = false;
  bool force = false;
  bool replace = false;
  bool upload = false;
  bool all = false;
  bool dry_run = false;
};

// Each returns the exit status.
int run_job(const Arguments& arguments);
int check_job(const Arguments& arguments);
int clean_output(const Arguments& arguments);
int submit_job(const Arguments& arguments);
int fetch_results(const Arguments& arguments);
int list_jobs(const Arguments& arguments);
int show_job(const Arguments& arguments);
int print_log(const Arguments& arguments);
int wait_for_job(const Arguments& arguments);
int cancel_job(const Arguments& arguments);
int pause_job(const Arguments& arguments);
int resume_job(const Arguments& arguments);
int set_priority(const Arguments& arguments);
int print_usage(const Arguments& arguments);
int back_up(const Arguments& arguments);
int list_workers(const Arguments& arguments);
int drain_worker(const Arguments& arguments);
int cordon_worker(const Arguments& arguments);
int undrain_worker(const Arguments& arguments);
int add_user(const Arguments& arguments);
int update_user(const Arguments& arguments);
int remove_user(const Arguments& arguments);
int list_users(const Arguments& arguments);
int print_caller(const Arguments& arguments);
int create_credentials(const Arguments& arguments);
int print_completion(const Arguments& arguments);

class Client;

/// Waits until the job's ranks have gone. `notice` is told if they have not at once.
v1::JobStatus await_stop(Client& client, const std::string& id, const std::string& notice);

/// Loads and checks the job file.
v1::SubmitJobRequest request_for(const Arguments& arguments);

/// Replaces this process with the engine, which gets the same arguments. Throws if it cannot.
[[noreturn]] void become_engine(char** argv);

}  // namespace sla2::cli
