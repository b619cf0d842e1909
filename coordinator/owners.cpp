#include "coordinator/owners.h"

#include <algorithm>
#include <cmath>

#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

double weight_after(Duration age) {
  return std::exp2(-std::max(0.0, to_seconds(age)) / to_seconds(std::chrono::days(1)));
}

}  // namespace

int Owners::index_of(const std::string& name) {
  const auto [found, is_new] = indexes_.try_emplace(name, std::ssize(accounts_));
  if (is_new) accounts_.emplace_back();
  return found->second;
}

void Owners::set_quota(const std::string& name, int slots) { accounts_[index_of(name)].quota = slots; }

void Owners::count(const std::string& name, const v1::Attempt& attempt) {
  Account& account = accounts_[index_of(name)];
  const Time end = to_time(attempt.ended_at());
  const double held = attempt.slot_seconds().working() + attempt.slot_seconds().redone();
  account.use = account.use * weight_after(end - account.counted_at) + held * weight_after(account.counted_at - end);
  account.counted_at = std::max(account.counted_at, end);
}

std::vector<Snapshot::Owner> Owners::at(Time now) const {
  std::vector<Snapshot::Owner> owners;
  for (const Account& account : accounts_) {
    Snapshot::Owner& owner = owners.emplace_back();
    if (account.quota > 0) owner.quota = account.quota;
    owner.recent_use = account.use * weight_after(now - account.counted_at);
  }
  return owners;
}

}  // namespace sla2::coordinator
