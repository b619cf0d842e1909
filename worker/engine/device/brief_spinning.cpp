// An OpenMP thread that waits spins for milliseconds before it sleeps. Where cores are shared, it thereby keeps the
// thread that it waits for off the core, at every operator. libgomp takes a shorter spin only from the environment, and
// only as it is loaded. So before any library is set up, the program starts itself again with that setting.

#include <alloca.h>
#include <sys/auxv.h>
#include <unistd.h>

#include <algorithm>
#include <string_view>

namespace {

void restart_with_brief_spinning(int /*argc*/, char** argv, char** environment) {
  // It was started through the loader, whose options a restart would lose.
  if (getauxval(AT_BASE) == 0) return;
  // Ten or twenty microseconds, which spans the gap between two operators.
  static char setting[] = "GOMP_SPINCOUNT=500";
  size_t count = 0;
  for (; environment[count] != nullptr; ++count) {
    const std::string_view variable = environment[count];
    if (variable.starts_with("GOMP_SPINCOUNT=") || variable.starts_with("OMP_WAIT_POLICY=")) return;
  }
  auto** longer = static_cast<char**>(alloca((count + 2) * sizeof(char*)));
  longer[0] = setting;
  std::copy_n(environment, count + 1, longer + 1);
  // If this fails, only speed depends on it. NOLINTNEXTLINE(performance-no-int-to-ptr): the system gives an integer.
  execve(reinterpret_cast<const char*>(getauxval(AT_EXECFN)), argv, longer);
}

[[gnu::used, gnu::section(".preinit_array")]] constexpr auto kBeforeTheLibraries = restart_with_brief_spinning;

}  // namespace
