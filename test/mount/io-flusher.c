// Preloaded, this stands in for a kernel that grants PR_SET_IO_FLUSHER, and notes each thread that asks.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int prctl(int option, unsigned long a, unsigned long b, unsigned long c, unsigned long d) {
  if (option != 57 || a != 1 || b || c || d) return syscall(SYS_prctl, option, a, b, c, d);
  int thread = syscall(SYS_gettid);
  int fd = open(getenv("FLUSHERS"), O_WRONLY | O_CREAT | O_APPEND, 0600);
  int written = write(fd, &thread, sizeof thread);
  close(fd);
  return written < 0 ? -1 : 0;
}
