#ifndef SCARFS_DISK_H
#define SCARFS_DISK_H

#include <stddef.h>
#include <stdint.h>

/* These numbers are repeated in native-disk.ts. */
enum operation { PUT, GET, REMOVE, SYNC_FILES, FIND_DEVICE, SYNC_DEVICE, CHECK_FILES, PUT_NEW, OPERATION_COUNT };
enum get_result { FOUND, ABSENT, DAMAGED };
enum put_result { STORED, TAKEN };
enum failure { WRONG_LABEL = -10001, VANISHED = -10002 };

#define MAX_UNITS_PER_CALL 8

struct bytes {
  char *start;
  size_t size;
};

struct request {
  uint32_t operation;
  char *folder;
  struct bytes label; /* empty if none is expected */
  char *names;        /* each followed by a zero byte, and the last by two */
  struct bytes units[MAX_UNITS_PER_CALL]; /* for a put or a get, one for each name */
  uint32_t unit_count;
  int64_t device;
};

/* Blocks. Gives a result of zero or more, a negated errno or an `enum failure`. A get and a PUT_NEW
 * have two bits for each name. */
int64_t disk_run(const struct request *request);

#endif
