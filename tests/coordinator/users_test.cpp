// Owners, quotas and shares in the coordinator. test_roles.py has who may make each call.

#include "base/error.h"
#include "tests/coordinator/fixture.h"

namespace sla2::coordinator {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::SizeIs;
using ::testing::ThrowsMessage;

class UsersTest : public CoordinatorTest {
 protected:
  UsersTest() {
    policy.storage = {"/"};
    restart();
    for (const char* name : {"alice", "bob"}) add(name);
  }

  void add(const std::string& name, v1::Role role = v1::ROLE_USER) {
    v1::User user;
    user.set_name(name);
    user.set_role(role);
    coordinator->add_user(user, "hash of " + name);
  }

  void set_quota(const std::string& name, int slots) {
    v1::UpdateUserRequest request;
    request.set_name(name);
    request.set_slots(slots);
    coordinator->update_user(request, std::nullopt);
  }

  static v1::SubmitJobRequest at_home(const std::string& name, v1::SubmitJobRequest request) {
    v1::Job& job = *request.mutable_job();
    job.set_output("/users/" + name + job.output());
    job.mutable_data()->set_cache(job.output() + "/cache");
    return request;
  }

  std::string submit(const std::string& name, const v1::SubmitJobRequest& request) {
    return coordinator->submit(at_home(name, request), now, {name, v1::ROLE_USER}).id();
  }

  /// Kills a job's ranks, which all run on this worker.
  void end(const v1::HeartbeatRequest& where, const std::vector<v1::RankOrder>& ranks) {
    cancel(ranks.at(0).id().job_id());
    report(where, ranks, ended(v1::OUTCOME_STOPPED));
  }
};

TEST_F(UsersTest, NameIsFitForAFolderAndIsNeverGivenOutTwice) {
  for (const char* name : {"", ".", "..", "a/b", "Alice", "-a", "a b", "é", "aaaaaaaaaabbbbbbbbbbccccccccccddd"}) {
    EXPECT_THAT([&] { add(name); }, ThrowsMessage<InputError>(HasSubstr("cannot be a user's name"))) << name;
  }
  for (const auto role : {v1::ROLE_UNSPECIFIED, v1::ROLE_WORKER}) EXPECT_THROW(add("carol", role), InputError);
  EXPECT_THAT([&] { add("alice"); }, ThrowsMessage<InputError>(HasSubstr("already")));
  coordinator->remove_user("alice");
  restart();
  EXPECT_THAT([&] { add("alice"); }, ThrowsMessage<InputError>(HasSubstr("still owns")));
  EXPECT_FALSE(reader().holder_of("hash of alice") || reader().holder_of(""));
  EXPECT_EQ(reader().holder_of("hash of bob").value().name(), "bob");
}

TEST_F(UsersTest, EachUserHasTheirOwnRequestIds) {
  const std::string first = submit("alice", job_request(0));
  EXPECT_EQ(status(submit("bob", job_request(0))).owner(), "bob");
  EXPECT_EQ(status(coordinator->submit(job_request(0), now).id()).owner(), "");
  EXPECT_EQ(submit("alice", job_request(0)), first);
}

TEST_F(UsersTest, OnlyItsOwnerOrAnAdminReplacesAJob) {
  const std::string placed = coordinator->submit(at_home("alice", job_request(0)), now).id();
  v1::SubmitJobRequest again = job_request(0);
  again.set_request_id("again");
  again.set_replace(true);
  EXPECT_THROW(submit("alice", again), Forbidden);
  EXPECT_EQ(status(placed).state(), v1::JOB_STATE_QUEUED);
  cancel(placed);
  const std::string own = submit("alice", job_request(0));
  EXPECT_THROW(coordinator->submit(at_home("alice", again), now, {"bob", v1::ROLE_USER}), InputError);
  EXPECT_EQ(coordinator->submit(at_home("alice", again), now, {"alice", v1::ROLE_USER}).replacing(), own);
}

TEST_F(UsersTest, OnlyAnAdminGoesAboveTheDefaultPriority) {
  EXPECT_THROW(submit("alice", job_request(0, 1, 1)), Forbidden);
  const std::string id = submit("alice", job_request(0, 1, -1));
  EXPECT_THROW(coordinator->set_priority(id, 1, now, {"alice", v1::ROLE_USER}), Forbidden);
  coordinator->set_priority(id, 0, now, {"alice", v1::ROLE_USER});
  coordinator->set_priority(id, 1, now, {"carol", v1::ROLE_ADMIN});
  EXPECT_EQ(status(id).priority(), 1);
}

TEST_F(UsersTest, JobThatCanNeverFitItsQuotaIsRefusedOrToldSo) {
  const std::string id = submit("alice", job_request(0, 4));
  set_quota("alice", 2);
  EXPECT_THAT(reader().shortfalls_of("alice"), ElementsAre(HasSubstr("needs 4 slots, but its owner's quota is 2")));
  EXPECT_THAT([&] { submit("alice", job_request(1, 4)); }, ThrowsMessage<InputError>(HasSubstr("quota of alice is 2")));
  EXPECT_EQ(submit("alice", job_request(0, 4)), id);
  EXPECT_NO_THROW(submit("alice", job_request(1, 4, 0, 2)));
}

TEST_F(UsersTest, QuotaHoldsAcrossARestartAndChangesAtOnce) {
  set_quota("alice", 1);
  submit("alice", job_request(0));
  const std::string second = submit("alice", job_request(1));
  restart();
  const auto told = orders(worker("a", 2));
  ASSERT_THAT(told, SizeIs(1));
  EXPECT_EQ(told[0].assignment().owner(), "alice");
  EXPECT_THAT(status(second).tasks(0).waiting(), HasSubstr("too little of their quota of 1"));
  set_quota("alice", 0);
  EXPECT_THAT(orders(worker("a", 2)), SizeIs(2));
}

TEST_F(UsersTest, GangGrowsOnlyWithinItsQuota) {
  set_quota("alice", 2);
  const std::string id = submit("alice", job_request(0, 4, 0, 1));
  const std::vector<v1::RankOrder> gang = run_until("pretrain", {worker("a", 4)});
  ASSERT_THAT(gang, SizeIs(2));
  const auto state_after = [&](const v1::RankReport& news) {
    report(worker("a", 4), gang, news);
    pass(500ms, {worker("a", 4)});
    return status(id).tasks(1).state();
  };
  EXPECT_EQ(state_after(saved(1)), v1::TASK_STATE_RUNNING);
  set_quota("alice", 3);
  EXPECT_EQ(state_after(saved(2)), v1::TASK_STATE_STOPPING);
  state_after(ended(v1::OUTCOME_STOPPED));
  EXPECT_THAT(status(id).tasks(1).ranks(), SizeIs(3));
}

TEST_F(UsersTest, LatecomerPassesABacklogAlsoAfterARestart) {
  for (const bool restarts : {false, true}) {
    const std::string early = restarts ? "carol" : "alice";
    const std::string late = restarts ? "dave" : "bob";
    submit(early, job_request(0));
    const std::string backlog = submit(early, job_request(1));
    const v1::RankOrder first = orders(worker("a")).at(0);
    submit(late, job_request(0));
    pass(2s, {worker("a")});
    end(worker("a"), {first});
    if (restarts) restart();
    const v1::RankOrder next = orders(worker("a")).at(0);
    EXPECT_EQ(next.assignment().owner(), late);
    cancel(backlog);
    end(worker("a"), {next});
  }
  const v1::GetUsageResponse usage = reader().usage({}, now);
  ASSERT_THAT(usage.users(), SizeIs(4));
  EXPECT_EQ(usage.users(0).jobs(), 2);
  EXPECT_EQ(usage.users(3).jobs(), 1);
}

TEST_F(UsersTest, LenderTakesItsSlotsBackFromAnEarlierJobAfterARestart) {
  const v1::HeartbeatRequest machine = worker("a", 4);
  const auto ranks_of = [&](const std::string& id) {
    std::vector<v1::RankOrder> found;
    for (const v1::RankOrder& order : orders(machine)) {
      if (order.id().job_id() == id) found.push_back(order);
    }
    return found;
  };
  submit("alice", job_request(0));
  const std::string first = submit("bob", job_request(0));
  const std::string second = submit("bob", job_request(1));
  const std::string small = submit("bob", job_request(2));
  coordinator->pause(small, now);
  pass(1s, {machine});
  // Its first task fits in the slot that is left, and its second does not.
  const std::string large = submit("alice", job_request(1, 3));
  report(machine, ranks_of(large), ended(v1::OUTCOME_DONE));
  coordinator->resume(small, now);
  pass(1s, {machine});
  EXPECT_EQ(status(small).tasks(0).borrowed_from(), large);

  restart();
  for (const std::string& id : {first, second}) end(machine, ranks_of(id));
  const std::vector<v1::RankOrder> borrower = ranks_of(small);
  EXPECT_EQ(borrower.at(0).command(), v1::RankOrder::COMMAND_STOP);
  // Bob then holds less than Alice.
  report(machine, borrower, ended(v1::OUTCOME_STOPPED));
  EXPECT_THAT(ranks_of(large), SizeIs(3));
}

}  // namespace
}  // namespace sla2::coordinator
