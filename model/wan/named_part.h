#pragma once

namespace sla2::model {

/// Hears of the parts of the passes that its thread runs, to profile them. Parts do not nest.
class PartObserver {
 public:
  static inline thread_local PartObserver* current = nullptr;

  virtual ~PartObserver() = default;
  virtual void enter() = 0;
  virtual void leave(const char* part) = 0;
};

/// Does the work as that part.
template <class Work>
auto named_part(const char* name, const Work& work) {
  PartObserver* const observer = PartObserver::current;
  if (observer != nullptr) observer->enter();
  auto result = work();
  if (observer != nullptr) observer->leave(name);
  return result;
}

}  // namespace sla2::model
