#include "tests/kernels/cuda/emulator/norm_kernels.h"

#include <boost/core/demangle.hpp>
#include <typeinfo>

#include "kernels/cuda/norms/catalog.h"
#include "tests/kernels/cuda/emulator/block.h"

namespace sla2::kernels::cuda::emulator {
namespace {

template <class K>
struct NormEntry {
  static void run(const void* arguments) {
    static const std::string full_name = boost::core::demangle(typeid(K).name());
    static const std::string name = full_name.substr(full_name.find("norms::"));
    Block::current().set_name(name.c_str());
    K::run(*static_cast<const typename K::Arguments*>(arguments));
  }

  static auto address() { return reinterpret_cast<void (*)()>(&run); }
};

}  // namespace

const norms::NormKernels& norm_kernels() {
  static const norms::NormKernels all = norms::all_kernels<NormEntry>();
  return all;
}

}  // namespace sla2::kernels::cuda::emulator
