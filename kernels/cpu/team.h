#pragma once

#include "kernels/cpu/steps.h"
#include "kernels/cpu/workspace.h"

namespace sla2::kernels::cpu {

/// The threads and the scratch memory that work on one head.
class Team {
 public:
  Team(Index size, Workspace& workspace, ThreadSetup setup);

  Index size() const { return size_; }

  /// Calls work(item, thread) for each item below `items`, with denormal numbers flushed to zero. A thread takes
  /// runs of adjacent items, so it pays to prefetch for the next. `work` must not throw.
  template <class Work>
  void for_each(Index items, const Work& work) {
    run(items, /*in_runs=*/true, &work, call<Work>);
  }

  /// As for_each, but items are started one at a time in ascending order, so that one may wait for a lower one.
  template <class Work>
  void for_each_in_order(Index items, const Work& work) {
    run(items, /*in_runs=*/false, &work, call<Work>);
  }

  /// Uninitialised memory, which lasts as long as the innermost scope().
  template <class T>
  [[gnu::always_inline]] T* take(Index count) {
    return static_cast<T*>(workspace_.take(sizeof(T) * count));
  }

  Workspace::Scope scope();

 private:
  template <class Work>
  static void call(const void* work, Index item, Index thread) {
    (*static_cast<const Work*>(work))(item, thread);
  }

  void run(Index items, bool in_runs, const void* work, void (*caller)(const void*, Index, Index)) const;

  Index size_;
  Workspace& workspace_;
  ThreadSetup setup_;
};

}  // namespace sla2::kernels::cpu
