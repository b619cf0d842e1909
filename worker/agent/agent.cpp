#include "worker/agent/agent.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "base/wording.h"
#include "rpc/channel.h"
#include "rpc/program.h"
#include "rpc/status.h"
#include "sla2/v1/service.grpc.pb.h"

namespace sla2::agent {
namespace {

constexpr auto kHeartbeatLimit = std::chrono::seconds(5);
constexpr auto kRetryPause = std::chrono::milliseconds(200);
constexpr auto kConnectWait = std::chrono::seconds(2);
/// Of log lines in one heartbeat. It also bounds the load that a talkative rank puts on the coordinator.
constexpr int64_t kLogBudgetBytes = 256 * 1024;

}  // namespace

void check_engine(const std::filesystem::path& engine) {
  if (access(engine.c_str(), X_OK) != 0 || !std::filesystem::is_regular_file(engine)) {
    throw InputError(fmt::format("the engine {} is missing, or is not a program", engine.string()));
  }
}

Agent::Key::Key(const v1::RankId& id) : job_id(id.job_id()), task(id.task()), attempt(id.attempt()), rank(id.rank()) {}

v1::RankId Agent::Key::id() const {
  v1::RankId id;
  id.set_job_id(job_id);
  id.set_task(task);
  id.set_attempt(attempt);
  id.set_rank(rank);
  return id;
}

std::string Agent::Key::text() const {
  return fmt::format("job {}, {}, attempt {}, rank {}", job_id, task, attempt, rank);
}

Agent::Agent(AgentOptions options) : options_(std::move(options)), id_(random_id()) {}

void Agent::run() {
  const auto channel = open_channel(options_.coordinator);
  const auto coordinator = v1::WorkerService::NewStub(channel);
  const std::string address = options_.coordinator.address.text();
  std::string complaint;
  while (true) {
    const bool had_running_ranks = has_running_ranks();
    const v1::HeartbeatRequest request = report();
    v1::HeartbeatResponse response;
    const auto context = call_within(kHeartbeatLimit);
    // Only a call that does not wait for a connection learns why there is none.
    context->set_wait_for_ready(false);
    const grpc::Status status = coordinator->Heartbeat(context.get(), request, &response);

    if (status.ok()) {
      if (!connected_.exchange(true)) spdlog::info("connected to {} as {}", address, options_.name);
      complaint.clear();
      obey(request, response);
      if (request.worker().leaving() && response.orders().empty() && !has_running_ranks()) return;
      sleep(std::chrono::milliseconds(response.interval_ms()));
      continue;
    }

    // A coordinator that comes back with the wrong settings must not cost the ranks that run.
    const bool is_refused = status.error_code() == grpc::INVALID_ARGUMENT || is_turned_away(status);
    if (is_refused && request.joining()) throw InputError(status.error_message());
    if (status.error_code() == grpc::ALREADY_EXISTS) throw std::runtime_error(status.error_message());
    connected_ = false;
    metrics_.count_failed_heartbeat();
    const std::string cause = explain_silence(options_.coordinator, status);
    if (std::exchange(complaint, cause) != cause) {
      spdlog::warn("no orders from the coordinator at {} ({}); ranks go on, and the worker keeps trying", address,
                   cause);
    }
    // The ends of the ranks go untold. The lease will run out, and the next attempts find what was saved.
    if (request.worker().leaving() && !had_running_ranks) return;
    sleep(kRetryPause);
    // gRPC works on a connection only while somebody waits for it.
    channel->WaitForConnected(Clock::now() + kConnectWait);
  }
}

void Agent::leave(bool at_once) {
  const std::scoped_lock lock(mutex_);
  leaving_ = true;
  for (auto& [key, rank] : ranks_) {
    if (at_once) rank.kill("it was killed, as its worker was told to stop at once");
    rank.stop();
  }
  wake();
}

v1::HeartbeatRequest Agent::report() {
  v1::HeartbeatRequest request;
  v1::Worker& offer = *request.mutable_worker();
  offer.set_id(id_);
  offer.set_name(options_.name);
  offer.set_host(options_.host);
  offer.set_slots(options_.slots);
  offer.set_threads(options_.threads);
  offer.set_version(release());
  *offer.mutable_started_at() = to_timestamp(started_at_);
  offer.set_gpus(options_.gpus.count);
  offer.set_gpu_model(options_.gpus.model);

  const std::scoped_lock lock(mutex_);
  offer.set_leaving(leaving_);
  request.set_joining(!joined_);
  for (auto& [key, rank] : ranks_) {
    // Equal shares, so that one rank's flood does not hold back another's end.
    v1::RankReport& reported = *request.add_ranks() = rank.report(kLogBudgetBytes / std::ssize(ranks_));
    *reported.mutable_id() = key.id();
  }
  return request;
}

void Agent::obey(const v1::HeartbeatRequest& request, const v1::HeartbeatResponse& response) {
  const std::scoped_lock lock(mutex_);
  joined_ = true;
  for (const v1::RankReport& reported : request.ranks()) ranks_.at(Key(reported.id())).acknowledge(reported);

  std::set<Key> wanted;
  for (const v1::RankOrder& order : response.orders()) wanted.emplace(order.id());
  for (auto held = ranks_.begin(); held != ranks_.end();) {
    const bool unwanted = !wanted.contains(held->first);
    if (unwanted) held->second.kill("it was killed, as the coordinator had given it up");
    held = unwanted && held->second.has_ended() ? ranks_.erase(held) : std::next(held);
  }
  for (const v1::RankOrder& order : response.orders()) obey(order);
}

void Agent::obey(const v1::RankOrder& order) {
  const Key key(order.id());
  const auto on_end = [this, key](const v1::RankEnd& end) {
    spdlog::info("{}: {}{}{}", key.text(), short_name(end.outcome()), end.message().empty() ? "" : ": ", end.message());
    metrics_.count_ended(end.outcome());
    wake();
  };
  const auto [held, is_new] = ranks_.try_emplace(key, order.assignment(), options_.deadlines, on_end);
  Rank& rank = held->second;
  if (is_new) spdlog::info("{}: assigned to slot {}", key.text(), rank.slot());

  // A rank that was given up may still hold the slot's GPU while it dies.
  const auto holds_slot = [&](auto& other) { return other.second.slot() == rank.slot() && other.second.is_running(); };
  if (order.command() == v1::RankOrder::COMMAND_KILL) {
    rank.kill("it was killed on the coordinator's order");
  } else if (order.command() == v1::RankOrder::COMMAND_STOP || leaving_) {
    rank.stop();
    if (order.command() == v1::RankOrder::COMMAND_STOP) rank.hear_of_gang(from_seconds(order.gang_still_seconds()));
  } else if (std::ranges::none_of(ranks_, holds_slot)) {
    rank.start(options_.engine);
  } else {
    rank.wait_for_slot();
  }
}

bool Agent::has_running_ranks() {
  const std::scoped_lock lock(mutex_);
  return std::ranges::any_of(ranks_, [](auto& held) { return held.second.is_running(); });
}

void Agent::wake() {
  const std::scoped_lock lock(wake_mutex_);
  woken_ = true;
  wake_signal_.notify_one();
}

void Agent::sleep(Duration most) {
  std::unique_lock lock(wake_mutex_);
  wake_signal_.wait_for(lock, most, [&] { return woken_; });
  woken_ = false;
}

void Agent::describe(prometheus::Registry& registry) {
  WorkerState state{options_.name, options_.slots, connected_};
  const std::scoped_lock lock(mutex_);
  for (auto& [key, rank] : ranks_) {
    if (rank.is_running()) state.ranks.push_back({key.id(), rank.readings()});
  }
  describe_worker(registry, state);
}

}  // namespace sla2::agent
