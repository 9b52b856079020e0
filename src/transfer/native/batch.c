#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "batch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

/* The order of the fields is repeated in batch.ts. */
struct record {
  double result, path_at, other_at, data_at, size, mode, uid, gid, atime_s, atime_ns, mtime_s, mtime_ns, ctime_s,
      ctime_ns, device, ino_high, ino_low, nlink, rdev, blocks, has_xattrs;
};

enum { NO_REPLACE = 1 };

static bool is_name(const char *batch, size_t size, double at) {
  return at >= 0 && at < size && memchr(batch + (size_t)at, 0, size - (size_t)at);
}

/* Null unless all that the records point to lies within the batch. */
static struct record *records_of(void *batch, size_t size, int64_t count) {
  struct record *records = batch;
  errno = EINVAL;
  if (count < 0 || (size_t)count > size / sizeof *records || (uintptr_t)batch % sizeof(double) != 0) return NULL;
  for (const struct record *one = records; one < records + count; one++) {
    if (!is_name(batch, size, one->path_at) || !is_name(batch, size, one->other_at)) return NULL;
    if (!(one->data_at >= 0 && one->size >= 0 && one->data_at + one->size <= size)) return NULL;
  }
  return records;
}

static void describe(struct record *record, const struct stat *stats) {
  record->size = stats->st_size;
  record->mode = stats->st_mode;
  record->uid = stats->st_uid;
  record->gid = stats->st_gid;
  record->atime_s = stats->st_atim.tv_sec;
  record->atime_ns = stats->st_atim.tv_nsec;
  record->mtime_s = stats->st_mtim.tv_sec;
  record->mtime_ns = stats->st_mtim.tv_nsec;
  record->ctime_s = stats->st_ctim.tv_sec;
  record->ctime_ns = stats->st_ctim.tv_nsec;
  record->device = stats->st_dev;
  record->ino_high = (uint64_t)stats->st_ino >> 32;
  record->ino_low = (uint32_t)stats->st_ino;
  record->nlink = stats->st_nlink;
  record->rdev = (uint32_t)stats->st_rdev;
  record->blocks = stats->st_blocks;
}

int64_t look_at_all(void *batch, size_t size, int64_t count, int64_t free_at) {
  struct record *records = records_of(batch, size, count);
  if (!records || free_at < count * (int64_t)sizeof *records || (size_t)free_at > size) return -1;
  for (struct record *one = records; one < records + count; one++) {
    const char *path = (char *)batch + (size_t)one->path_at;
    struct stat stats;
    one->result = lstat(path, &stats) == 0 ? 0 : -errno;
    if (one->result < 0) continue;
    describe(one, &stats);
    const ssize_t listed = llistxattr(path, NULL, 0);
    one->has_xattrs = listed > 0 || (listed < 0 && errno != ENOTSUP);
    one->data_at = 0;
    if (!S_ISLNK(stats.st_mode) || stats.st_size <= 0 || (size_t)stats.st_size >= size - free_at) continue;
    if (readlink(path, (char *)batch + free_at, stats.st_size + 1) != stats.st_size) continue;
    one->data_at = free_at;
    free_at += stats.st_size;
  }
  return count;
}

/* Only a regular file without holes is read. The record then says what it was afterwards. */
static bool read_one(const char *path, char *into, struct record *record) {
  // It may have become a symlink or a FIFO since it was looked at. Only its owner may spare its atime.
  const int flags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC | O_NOCTTY;
  int file = open(path, flags | O_NOATIME);
  if (file < 0 && errno == EPERM) file = open(path, flags);
  if (file < 0) return false;
  const off_t size = record->size;
  struct stat stats;
  const bool is_whole = pread(file, into, size, 0) == size && fstat(file, &stats) == 0 && S_ISREG(stats.st_mode) &&
                        (stats.st_blocks * 512 >= size || lseek(file, 0, SEEK_HOLE) >= size);
  if (is_whole) describe(record, &stats);
  close(file);
  return is_whole;
}

int64_t read_all(void *batch, size_t size, int64_t count) {
  struct record *records = records_of(batch, size, count);
  if (!records) return -1;
  for (struct record *one = records; one < records + count; one++) {
    one->result = read_one((char *)batch + (size_t)one->path_at, (char *)batch + (size_t)one->data_at, one) ? 0 : -1;
  }
  return count;
}

static bool rename_to_new(const char *from, const char *to) {
  struct stat stats;
  if (syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, NO_REPLACE) == 0) return true;
  return (errno == EINVAL || errno == ENOSYS) && lstat(to, &stats) < 0 && errno == ENOENT && rename(from, to) == 0;
}

/* `other` is a file's name while it is written, or a symlink's target. The result is why the owner was not kept. */
static bool write_one(const char *path, const char *other, const char *data, struct record *record) {
  const struct timespec times[2] = {{.tv_sec = record->atime_s, .tv_nsec = record->atime_ns},
                                    {.tv_sec = record->mtime_s, .tv_nsec = record->mtime_ns}};
  const mode_t mode = record->mode;
  const bool has_owner = record->uid >= 0;
  if (!S_ISREG(mode)) {
    if (S_ISLNK(mode) && symlink(other, path) < 0) return false;
    record->result = has_owner && lchown(path, record->uid, record->gid) < 0 ? -errno : 0;
    const bool is_done =
        (S_ISLNK(mode) || chmod(path, mode & 07777) == 0) && utimensat(AT_FDCWD, path, times, AT_SYMLINK_NOFOLLOW) == 0;
    if (!is_done && S_ISLNK(mode)) unlink(path);
    return is_done;
  }
  const int file = open(other, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
  if (file < 0) return false;
  bool is_done = write(file, data, record->size) == (ssize_t)record->size;
  record->result = has_owner && fchown(file, record->uid, record->gid) < 0 ? -errno : 0;
  const mode_t allowed = has_owner && record->result == 0 ? 07777 : 01777;
  is_done = is_done && fchmod(file, mode & allowed) == 0 && futimens(file, times) == 0;
  if (close(file) == 0 && is_done && rename_to_new(other, path)) return true;
  unlink(other);
  return false;
}

int64_t write_all(void *batch, size_t size, int64_t count, int64_t first) {
  struct record *records = records_of(batch, size, count);
  if (!records || first < 0) return -1;
  const char *bytes = batch;
  for (int64_t index = first; index < count; index++) {
    struct record *one = records + index;
    if (!write_one(bytes + (size_t)one->path_at, bytes + (size_t)one->other_at, bytes + (size_t)one->data_at, one)) {
      return index;
    }
  }
  return count;
}
