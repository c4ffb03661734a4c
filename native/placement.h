// Keeps a helper thread off its caller's processor.
//
// Linux often wakes a thread where its waker runs, because the other processors are busy for a few
// more microseconds, and then leaves the two to share it for milliseconds. On two cores that
// doubled the time of one product in three.
#pragma once

#if defined(__linux__)
#include <sched.h>
#endif

namespace sheafops {

// The processor that runs this thread, or -1 if that cannot be known.
inline int CurrentProcessor() {
#if defined(__linux__)
  return sched_getcpu();
#else
  return -1;
#endif
}

// Moves this thread elsewhere if it runs on `processor`. Its affinity is left as it was.
inline void Leave([[maybe_unused]] int processor) {
#if defined(__linux__)
  cpu_set_t allowed;
  if (processor < 0 || processor != CurrentProcessor()) return;
  if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
  cpu_set_t others = allowed;
  CPU_CLR(processor, &others);
  if (sched_setaffinity(0, sizeof others, &others) == 0) {
    sched_setaffinity(0, sizeof allowed, &allowed);
  }
#endif
}

}  // namespace sheafops
