// Times the web page's calls on a coordinator with many jobs, and its simulated workers' heartbeats with and without
// them. All goes over TLS on loopback. Usage: web_bench STATE_FOLDER [WORKERS JOBS VIEWERS SECONDS]

#include <curl/curl.h>
#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include <atomic>
#include <future>
#include <thread>

#include "base/error.h"
#include "coordinator/server.h"
#include "rpc/program.h"
#include "tests/coordinator/bench_support.h"

namespace sla2::coordinator {
namespace {

struct Load {
  int workers = 100;
  /// As many again have ended.
  int jobs = 10'000;
  int viewers = 8;
  int seconds = 20;
};

/// A connection to the page, as a browser holds one.
class Viewer {
 public:
  Viewer(std::string url, ClientCredentials credentials)
      : url_(std::move(url)),
        credentials_(std::move(credentials)),
        headers_(curl_slist_append(nullptr, "Content-Type: application/json"), &curl_slist_free_all) {
    curl_blob authority{credentials_.authority.data(), credentials_.authority.size(), CURL_BLOB_COPY};
    const curl_write_callback discard = [](char*, size_t, size_t bytes, void*) { return bytes; };
    curl_easy_setopt(curl_.get(), CURLOPT_CAINFO_BLOB, &authority);
    curl_easy_setopt(curl_.get(), CURLOPT_PROXY, "");
    curl_easy_setopt(curl_.get(), CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
    curl_easy_setopt(curl_.get(), CURLOPT_XOAUTH2_BEARER, credentials_.token.c_str());
    curl_easy_setopt(curl_.get(), CURLOPT_HTTPHEADER, headers_.get());
    curl_easy_setopt(curl_.get(), CURLOPT_FAILONERROR, 1L);
    curl_easy_setopt(curl_.get(), CURLOPT_WRITEFUNCTION, discard);
  }

  Duration time(const std::string& method, const std::string& request) {
    curl_easy_setopt(curl_.get(), CURLOPT_URL, (url_ + "api/sla2.v1.JobService/" + method).c_str());
    curl_easy_setopt(curl_.get(), CURLOPT_POSTFIELDS, request.c_str());
    const Time asked = Clock::now();
    if (const CURLcode code = curl_easy_perform(curl_.get()); code != CURLE_OK) {
      throw std::runtime_error(method + ": " + curl_easy_strerror(code));
    }
    return Clock::now() - asked;
  }

 private:
  std::string url_;
  ClientCredentials credentials_;
  std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)> headers_;
  std::unique_ptr<CURL, decltype(&curl_easy_cleanup)> curl_{curl_easy_init(), &curl_easy_cleanup};
};

/// Gives the id of a job that has not ended.
std::string fill(v1::JobService::Stub& service, int jobs) {
  v1::SubmitJobResponse submitted;
  for (int number = 0; number < 2 * jobs; ++number) {
    require(service.SubmitJob(call_within(30s).get(), job_request(number, 1 << (number % 4)), &submitted));
    if (number >= jobs) continue;
    v1::CancelJobRequest cancel;
    cancel.set_id(submitted.id());
    v1::CancelJobResponse cancelled;
    require(service.CancelJob(call_within(30s).get(), cancel, &cancelled));
  }
  return submitted.id();
}

struct Call {
  const char* name;
  const char* method;
  std::string request;
};

std::vector<Call> calls_of_the_page(const std::string& id, int jobs) {
  const auto page = [](const std::string& more) { return R"({"page": {"size": 50)" + more + "}}"; };
  const std::string last = fmt::format(R"(, "offset": {})", std::max(0, jobs - 50));
  const std::string search = R"(, "search": "no such job")";
  const std::string ended = R"(, "ended": true)";
  return {{"queue", "ListJobs", page("")},
          {"queue, last page", "ListJobs", page(last)},
          {"queue, search", "ListJobs", page(search)},
          {"ended", "ListJobs", page(ended)},
          {"ended, last page", "ListJobs", page(ended + last)},
          {"ended, search", "ListJobs", page(ended + search)},
          {"workers", "ListWorkers", "{}"},
          {"job", "GetJob", fmt::format(R"({{"id": "{}", "with_attempts": true}})", id)},
          {"log", "ReadLog", fmt::format(R"({{"id": "{}", "tail": 1000}})", id)}};
}

int measure(const std::filesystem::path& state, const Load& load) {
  if (std::filesystem::exists(state)) throw InputError("the state folder must be new");
  spdlog::set_level(spdlog::level::warn);
  const Credentials credentials = make_credentials({});
  const Server server({.listen = {"127.0.0.1", 0},
                       .credentials = credentials.coordinator,
                       .state = state,
                       .web = Address{"127.0.0.1", 0},
                       .policy = {.most_jobs = load.jobs}});
  const std::string id = fill(*v1::JobService::NewStub(open_channel({server.address(), credentials.user})), load.jobs);

  std::vector<SimulatedWorker> workers;
  workers.reserve(load.workers);
  for (int number = 0; number < load.workers; ++number) {
    workers.emplace_back(Remote{server.address(), credentials.worker}, number,
                         [](const v1::RankId&, Duration) { return std::nullopt; });
  }
  const auto beat = [&](Timings& timings, Time end) {
    for (; Clock::now() < end; std::this_thread::sleep_for(5ms)) {
      for (SimulatedWorker& simulated : workers) simulated.beat_if_due(timings);
    }
  };
  Timings alone;
  // The first tasks start meanwhile.
  beat(alone, Clock::now() + 5s);
  alone.clear();
  beat(alone, Clock::now() + std::chrono::seconds(load.seconds));

  const std::vector<Call> calls = calls_of_the_page(id, load.jobs);
  std::vector<Timings> answers(calls.size());
  const Time end = Clock::now() + std::chrono::seconds(load.seconds);
  // A page pauses for two seconds after each answer. These never do.
  const auto watch = [&](size_t first) {
    Viewer viewer(server.web_url().value(), credentials.user);
    for (size_t turn = first; turn < first + calls.size() || Clock::now() < end; ++turn) {
      const Call& call = calls[turn % calls.size()];
      answers[turn % calls.size()].add(viewer.time(call.method, call.request));
    }
  };
  std::vector<std::future<void>> viewers;
  viewers.reserve(load.viewers);
  for (int number = 0; number < load.viewers; ++number)
    viewers.push_back(std::async(std::launch::async, watch, number));
  Timings watched;
  beat(watched, end);
  for (std::future<void>& viewer : viewers) viewer.get();

  fmt::print("{0} jobs in the queue, {0} ended, {1} workers, {2} viewers\n", load.jobs, load.workers, load.viewers);
  Timings::print_heading();
  for (size_t index = 0; index < calls.size(); ++index) answers[index].print(calls[index].name);
  alone.print("heartbeat, alone");
  watched.print("heartbeat, watch");
  return kExitDone;
}

}  // namespace
}  // namespace sla2::coordinator

int main(int argc, char** argv) {
  return sla2::run_program("web_bench", [&] {
    if (argc != 2 && argc != 6) throw sla2::InputError("usage: web_bench STATE_FOLDER [WORKERS JOBS VIEWERS SECONDS]");
    sla2::coordinator::Load load;
    if (argc == 6) load = {std::stoi(argv[2]), std::stoi(argv[3]), std::stoi(argv[4]), std::stoi(argv[5])};
    return sla2::coordinator::measure(argv[1], load);
  });
}
