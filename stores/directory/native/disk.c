/* The directory store's file operations, each whole in one call. plain-disk.ts does the same in Node. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "disk.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdbool.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#define MAX_LABEL_BYTES 256
#define FILE_TIME_S 946684800
#define XFS_MAGIC 0x58465342

/* Whoever holds the folder may have put a symlink or a FIFO under any name. */
#define WARY (O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)

#define EACH_NAME(name, names) for (const char *name = (names); *name; name += strlen(name) + 1)

/* A signal may cut a call short on a network or FUSE file system. */
#define RESTARTED(call)                                 \
  ({                                                    \
    ssize_t outcome;                                    \
    while ((outcome = (call)) < 0 && errno == EINTR) {} \
    outcome;                                            \
  })

static int or_errno(int result) { return result < 0 ? -errno : result; }

static int open_in(int folder, const char *name, int flags) {
  return or_errno(RESTARTED(openat(folder, name, flags | WARY, 0666)));
}

/* Only a file's owner may ask that its access time stay as it is. */
static int open_to_read(int folder, const char *name) {
  int file = open_in(folder, name, O_RDONLY | O_NOATIME);
  return file == -EPERM ? open_in(folder, name, O_RDONLY) : file;
}

static ssize_t read_into(int file, struct bytes into) {
  size_t filled = 0;
  while (filled < into.size) {
    ssize_t count = RESTARTED(pread(file, into.start + filled, into.size - filled, filled));
    if (count < 0) return -errno;
    if (count == 0) break;
    filled += count;
  }
  return filled;
}

static int require_label(int folder, struct bytes label) {
  if (label.size == 0) return 0;
  int file = open_to_read(folder, "label");
  if (file < 0) return file == -ENOENT || file == -ELOOP || file == -ENXIO ? WRONG_LABEL : file;
  char found[MAX_LABEL_BYTES];
  ssize_t size = read_into(file, (struct bytes){found, sizeof found});
  close(file);
  return size == (ssize_t)label.size && memcmp(found, label.start, label.size) == 0 ? 0 : WRONG_LABEL;
}

/* A folder with something in it is not ours, and stays. */
static int remove_file(int folder, const char *name) {
  int result = or_errno(unlinkat(folder, name, 0));
  if (result == -EISDIR) result = or_errno(unlinkat(folder, name, AT_REMOVEDIR));
  return result == -ENOENT || result == -ENOTEMPTY || result == -EEXIST ? 0 : result;
}

/* An ordinary file is rewritten where it is, so that putting the same bytes again cannot lose them. */
static int open_existing(int folder, const char *name) {
  struct stat found;
  if (fstatat(folder, name, &found, AT_SYMLINK_NOFOLLOW) == 0 && S_ISREG(found.st_mode) && found.st_nlink <= 1) {
    int file = open_in(folder, name, O_WRONLY);
    if (file != -EACCES) return file;
  }
  int result = remove_file(folder, name);
  return result < 0 ? result : open_in(folder, name, O_WRONLY | O_CREAT);
}

static int write_unit(int file, struct bytes unit, bool is_new) {
  for (size_t done = 0; done < unit.size;) {
    ssize_t count = RESTARTED(pwrite(file, unit.start + done, unit.size - done, done));
    if (count <= 0) return count < 0 ? -errno : -EIO;
    done += count;
  }
  struct stat found;
  if (!is_new && fstat(file, &found) < 0) return -errno;
  if (!is_new && (size_t)found.st_size > unit.size && ftruncate(file, unit.size) < 0) return -errno;
  /* Both may be refused. The second sets the disk to work now, so that a flush has less to wait for. */
  futimens(file, (struct timespec[]){{FILE_TIME_S, 0}, {FILE_TIME_S, 0}});
  sync_file_range(file, 0, 0, SYNC_FILE_RANGE_WRITE);
  return 0;
}

static int put_unit(int folder, const char *name, struct bytes unit, bool may_replace) {
  int file = open_in(folder, name, O_WRONLY | O_CREAT | O_EXCL);
  bool is_new = file >= 0;
  if (file == -EEXIST && !may_replace) return TAKEN;
  if (file == -EEXIST) file = open_existing(folder, name);
  if (file < 0) return file;
  int result = write_unit(file, unit, is_new);
  /* A network file system may report a full disk only here. */
  if (close(file) < 0 && errno != EINTR && result == 0) result = -errno;
  if (result < 0 && is_new) unlinkat(folder, name, 0);
  return result;
}

static int put(int folder, const char *name, struct bytes unit) { return put_unit(folder, name, unit, true); }

static int put_new(int folder, const char *name, struct bytes unit) { return put_unit(folder, name, unit, false); }

/* Tells the faults of one file from those of the disk or this process. */
static int get_result_of(int error) {
  switch (-error) {
    case ENOENT:
      return ABSENT;
    case ELOOP: case ENXIO: case EACCES: case EPERM: case EISDIR: case EIO: case EBADMSG: case EUCLEAN:
      return DAMAGED;
    default:
      return error;
  }
}

static int get(int folder, const char *name, struct bytes into) {
  int file = open_to_read(folder, name);
  if (file < 0) return get_result_of(file);
  struct stat found;
  ssize_t size = or_errno(fstat(file, &found));
  bool fits = size == 0 && S_ISREG(found.st_mode) && (size_t)found.st_size == into.size;
  if (fits) size = read_into(file, into);
  close(file);
  if (size < 0) return get_result_of(size);
  return fits && (size_t)size == into.size ? FOUND : DAMAGED;
}

static int remove_files(int folder, const char *names) {
  EACH_NAME(name, names) {
    int result = remove_file(folder, name);
    if (result < 0) return result;
  }
  return 0;
}

/* Reports a failed write-back of this file, which syncfs does not on older kernels or to a second caller. */
static int check_written(int file) { return sync_file_range(file, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE); }

static int for_each_file(int folder, const char *names, int (*action)(int file)) {
  EACH_NAME(name, names) {
    int file = open_in(folder, name, O_RDONLY);
    if (file < 0) return file == -ENOENT || file == -ELOOP ? VANISHED : file;
    int result = or_errno(RESTARTED(action(file)));
    close(file);
    if (result < 0) return result;
  }
  return 0;
}

/* Some network and FUSE file systems cannot sync a folder, and need not. */
static int sync_folder(int folder) {
  int readable = open_in(folder, ".", O_RDONLY | O_DIRECTORY);
  if (readable < 0) return readable;
  int result = or_errno(RESTARTED(fsync(readable)));
  close(readable);
  return result == -EINVAL || result == -ENOTSUP || result == -ENOSYS ? 0 : result;
}

/* The device, if its file system is one where syncfs is known to reach the disk. */
static int64_t find_device(int folder) {
  struct statfs system;
  struct stat found;
  if (fstatfs(folder, &system) < 0 || fstat(folder, &found) < 0) return -errno;
  switch ((uint32_t)system.f_type) {
    case EXT4_SUPER_MAGIC: case XFS_MAGIC: case BTRFS_SUPER_MAGIC: case F2FS_SUPER_MAGIC: case TMPFS_MAGIC:
      return found.st_dev;
    default:
      return -ENOTSUP;
  }
}

static int sync_device(int folder) {
  int readable = open_in(folder, ".", O_RDONLY | O_DIRECTORY);
  if (readable < 0) return readable;
  int result = or_errno(syncfs(readable));
  close(readable);
  return result;
}

static int for_each_unit(int folder, const struct request *request, int (*action)(int, const char *, struct bytes)) {
  int results = 0;
  uint32_t index = 0;
  EACH_NAME(name, request->names) {
    if (index == request->unit_count) return -EINVAL;
    int result = action(folder, name, request->units[index]);
    if (result < 0) return result;
    results |= result << 2 * index++;
  }
  return index == request->unit_count ? results : -EINVAL;
}

static int64_t run_in(int folder, const struct request *request) {
  int result = request->operation == GET ? for_each_unit(folder, request, get) : ABSENT;
  if (result == FOUND) return FOUND;
  int labelled = require_label(folder, request->label);
  if (labelled < 0) return labelled;
  switch (request->operation) {
    case GET:
      return result;
    case PUT:
      return for_each_unit(folder, request, put);
    case PUT_NEW:
      return for_each_unit(folder, request, put_new);
    case REMOVE:
      return remove_files(folder, request->names);
    case SYNC_FILES:
      result = for_each_file(folder, request->names, fdatasync);
      return result < 0 ? result : sync_folder(folder);
    case FIND_DEVICE:
      return find_device(folder);
    case SYNC_DEVICE:
      return find_device(folder) == request->device ? sync_device(folder) : -EXDEV;
    case CHECK_FILES:
      return find_device(folder) == request->device ? for_each_file(folder, request->names, check_written) : -EXDEV;
    default:
      return -EINVAL;
  }
}

/* Everything goes through one descriptor, so the folder whose label was checked is the folder that is used. */
int64_t disk_run(const struct request *request) {
  int folder = RESTARTED(open(request->folder, O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (folder < 0) return -errno;
  int64_t result = run_in(folder, request);
  close(folder);
  return result;
}
