#include "worker/agent/machine.h"

#include <fmt/core.h>
#include <sched.h>
#include <sys/resource.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <thread>

#include "base/descriptor.h"

namespace sla2::agent {

int count_cores() {
  cpu_set_t allowed;
  const int cores = sched_getaffinity(0, sizeof allowed, &allowed) == 0
                        ? CPU_COUNT(&allowed)
                        : static_cast<int>(std::thread::hardware_concurrency());
  const auto read_setting = [](const std::string& name) {
    std::string line;
    std::getline(std::ifstream("/sys/fs/cgroup/" + name), line);
    return line;
  };
  std::string cpu_max = read_setting("cpu.max");
  // Version 1 of cgroups has the same two numbers in two files.
  if (cpu_max.empty()) cpu_max = read_setting("cpu/cpu.cfs_quota_us") + " " + read_setting("cpu/cpu.cfs_period_us");
  return std::min(cores, cores_in_quota(cpu_max).value_or(cores));
}

std::optional<int> cores_in_quota(std::string_view cpu_max) {
  std::istringstream fields{std::string(cpu_max)};
  int64_t quota = 0;
  int64_t period = 0;
  if (!(fields >> quota >> period) || quota <= 0 || period <= 0) return std::nullopt;
  return std::max<int64_t>(1, quota / period);
}

int threads_per_slot(int slots) { return std::max(1, count_cores() / slots); }

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  checked(gethostname(name.data(), name.size()), "cannot read the host name");
  return name.data();
}

std::optional<std::string> shared_memory_advice() {
  constexpr uintmax_t kDockerDefault = 64 * 1024 * 1024;
  std::error_code missing;
  const uintmax_t capacity = std::filesystem::space("/dev/shm", missing).capacity;
  if (missing || capacity > kDockerDefault) return std::nullopt;
  return fmt::format(
      "/dev/shm has only {} MiB, and NCCL fails when it is full. Give Docker --shm-size=1g, or in Kubernetes mount "
      "an emptyDir with medium: Memory there",
      capacity / 1024 / 1024);
}

std::optional<std::string> allow_locked_memory() {
  const char* network = std::getenv("NCCL_NET");
  if (network != nullptr ? std::string_view(network) != "IB" : access("/dev/infiniband", F_OK) != 0)
    return std::nullopt;
  rlimit limit{};
  checked(getrlimit(RLIMIT_MEMLOCK, &limit), "cannot read the limit on locked memory");
  limit.rlim_cur = limit.rlim_max;
  checked(setrlimit(RLIMIT_MEMLOCK, &limit), "cannot raise the limit on locked memory");
  // NCCL asks for no limit. systemd's default is 8 MiB, and some systems give an eighth of their memory.
  constexpr rlim_t kPlenty = rlim_t{16} << 30U;
  if (limit.rlim_max >= kPlenty) return std::nullopt;
  return fmt::format(
      "only {} KiB of memory may be locked, so NCCL's RDMA will fail unless this process has CAP_IPC_LOCK. Give Docker "
      "--ulimit memlock=-1, or set LimitMEMLOCK=infinity in the systemd unit of the container runtime or of this "
      "worker",
      limit.rlim_max / 1024);
}

}  // namespace sla2::agent
