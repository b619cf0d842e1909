#pragma once

#include <barrier>
#include <functional>
#include <string>
#include <thread>
#include <vector>

#include "worker/engine/data/gang.h"

namespace sla2::testing {

/// Runs `work` as each rank of a gang of threads, which meet after every task. Returns what each threw, or nothing.
inline std::vector<std::string> run_gang(int size, const std::function<void(data::Gang&)>& work) {
  std::barrier meeting(size);
  std::vector<std::string> board(size);
  std::vector<std::string> errors(size);
  std::vector<std::jthread> ranks(size);
  for (int rank = 0; rank < size; ++rank) {
    ranks[rank] = std::jthread([&, rank] {
      data::Gang gang{.rank = rank, .size = size, .round = {}};
      gang.exchange = [&](const std::string& own) {
        board[rank] = own;
        meeting.arrive_and_wait();
        std::vector<std::string> all = board;
        meeting.arrive_and_wait();
        return all;
      };
      try {
        work(gang);
      } catch (const std::exception& error) {
        errors[rank] = error.what();
      }
    });
  }
  ranks.clear();
  return errors;
}

}  // namespace sla2::testing
