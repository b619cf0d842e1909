#include "worker/engine/task/together.h"

#include <c10/util/Exception.h>

#include "base/error.h"
#include "base/wording.h"

namespace sla2::engine {

void on_every_rank(parallel::Communicator& ranks, const std::function<void()>& work) {
  v1::Failure failure;
  try {
    work();
  } catch (const std::exception&) {
    failure = current_failure();
    if (failure.cause() == v1::Failure::CAUSE_UNSPECIFIED) throw;
  }
  for (const std::string& bytes : ranks.exchange(failure.SerializeAsString())) {
    if (!bytes.empty() && failure.ParseFromString(bytes)) throw_on_all_ranks(failure);
  }
}

int64_t on_leader(parallel::Communicator& ranks, const std::function<int64_t()>& decide) {
  int64_t answer = 0;
  on_every_rank(ranks, [&] { answer = ranks.rank() == 0 ? decide() : 0; });
  return ranks.agree([&] { return answer; });
}

v1::Failure current_failure() {
  v1::Failure failure;
  const auto note = [&](const char* message, v1::Failure::Cause cause) {
    failure.set_message(printable_lines(message));
    failure.set_cause(cause);
  };
  try {
    throw;
  } catch (const InputError& error) {
    note(error.what(), v1::Failure::CAUSE_BAD_INPUT);
  } catch (const PermanentError& error) {
    note(error.what(), v1::Failure::CAUSE_PERMANENT);
  } catch (const c10::Error& error) {
    note(error.what_without_backtrace(), v1::Failure::CAUSE_UNSPECIFIED);
  } catch (const std::exception& error) {
    note(error.what(), v1::Failure::CAUSE_UNSPECIFIED);
  }
  return failure;
}

void throw_on_all_ranks(const v1::Failure& failure) {
  if (failure.cause() == v1::Failure::CAUSE_BAD_INPUT) throw ErrorOnAllRanks<InputError>(failure.message());
  throw ErrorOnAllRanks<PermanentError>(failure.message());
}

}  // namespace sla2::engine
