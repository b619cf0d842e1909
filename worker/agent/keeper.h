#pragma once

namespace sla2::agent {

// A keeper stands between the worker and each rank. It adopts the rank's orphans, and kills them all when the rank ends
// or the worker does, so that not even SIGKILL for the worker, or setsid in a descendant, leaves a process behind.
// It is the worker's own program, started again under this name with the rank's command as its arguments.
inline constexpr const char* kKeeperName = "sla2-keeper";

// The descriptors that a keeper starts with, beside the standard ones. The rank inherits the first two.
inline constexpr int kEventsDescriptor = 3;
inline constexpr int kAssignmentDescriptor = 4;
/// A socket to the worker. Its end of file means "kill", and the keeper's last act is to write the rank's wait status.
inline constexpr int kLifelineDescriptor = 5;

/// Every program that runs an Agent starts with `if (is_keeper(argc, argv)) return keep(argv);`.
bool is_keeper(int argc, char** argv);
int keep(char** argv);

}  // namespace sla2::agent
