#pragma once

#include <cstddef>
#include <cstdlib>
#include <memory>
#include <vector>

namespace sla2::kernels::cpu {

/// Scratch memory, taken and given back as a stack. It keeps as much as was ever in use at once, because faulting
/// fresh pages in would cost as much as a pass of the kernel over them. What it hands out is not initialised.
class Workspace {
 public:
  static Workspace& of_this_thread();

  /// Gives back, when it ends, all that was taken since it began.
  class Scope {
   public:
    explicit Scope(Workspace& workspace);
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope();

   private:
    Workspace& workspace_;
    size_t used_;
    size_t extras_;
  };

  /// Aligned to a cache line.
  void* take(size_t bytes);

  /// The most bytes that were ever in use at once.
  size_t peak() const { return peak_; }

 private:
  struct Free {
    void operator()(std::byte* memory) const { std::free(memory); }
  };
  using Block = std::unique_ptr<std::byte, Free>;

  static Block allocate(size_t bytes);

  Block reserve_;
  size_t reserved_ = 0;
  size_t used_ = 0;
  size_t peak_ = 0;
  std::vector<Block> extras_;  ///< what did not fit in the reserve
};

/// Asks the system to back a large array that is about to be written with huge pages. Only speed depends on it.
void prefer_huge_pages(void* memory, size_t bytes);

}  // namespace sla2::kernels::cpu
